"""Read a paper's table back."""

import html
import re


def html_rows(text):
    rows = (re.findall("<t[dh][^>]*>(.*?)</t[dh]>", row) for row in re.findall("<tr>(.*?)</tr>", text))
    return {own[0]: own[1:] for row in rows if (own := [html.unescape(re.sub("<[^>]*>", "", cell)) for cell in row])}
