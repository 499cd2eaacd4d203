from jaxpl.cli import main

main(prog_name="jaxpl")
