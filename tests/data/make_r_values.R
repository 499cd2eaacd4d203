# Writes r_values.json from R's survey and lme4 packages. Run it in this folder; the tests do not need R.
library(survey)
library(lme4)
pisa <- read.csv("../../jaxpl/datasets/pisa_nz.csv.gz")
pisa$w <- pisa$W_FSCHWT * pisa$condwt
# Schools in order of their number, paired; the odd one out is dropped.
pisa$rank <- match(pisa$SCHOOLID, sort(unique(pisa$SCHOOLID))) - 1
pisa$zone <- pisa$rank %/% 2
paired <- pisa[pisa$zone < 88, ]
total <- function(design) as.numeric(vcov(svytotal(~PV1MATH, design)))
by <- function(data, strata) svydesign(~SCHOOLID, strata = strata, weights = ~w, data = data)

# One row per school has the same total and variance, and is far quicker to bootstrap.
schools <- transform(aggregate(cbind(PV1MATH = PV1MATH * w) ~ SCHOOLID + STRATUM3, pisa, sum), w = 1)

set.seed(1)
totals <- list(
  linearised = total(by(pisa, ~STRATUM3)),
  jackknife = total(as.svrepdesign(by(pisa, ~STRATUM3), "JKn", mse = TRUE)),
  bootstrap = total(as.svrepdesign(by(schools, ~STRATUM3), "subbootstrap", replicates = 2000, mse = TRUE)),
  brr = total(as.svrepdesign(by(paired, ~zone), "BRR", mse = TRUE)),
  fay = total(as.svrepdesign(by(paired, ~zone), "Fay", fay.rho = 0.3, mse = TRUE))
)
lonely <- sapply(c("remove", "certainty", "average"), function(rule) {
  options(survey.lonely.psu = rule)
  total(by(pisa, ~STRATUM))
}, simplify = FALSE)
columns <- outer(seq_len(nrow(pisa)), 1:20, function(i, r) 1 + 0.5 * sin(i * r)) * pisa$w
given <- function(...) total(svrepdesign(data = pisa, repweights = columns, weights = ~w, mse = TRUE, ...))
supplied <- suppressWarnings(list(
  fay = given(type = "Fay", rho = 0.5), brr = given(type = "BRR"), jk2 = given(type = "JK2"),
  jk1 = given(type = "JK1", scale = 19 / 20), other = given(type = "other", scale = 0.3, rscales = (1:20) / 20)
))

effects <- function(fit) {
  table <- as.data.frame(ranef(fit))
  table <- do.call(rbind, lapply(split(table, paste(table$grpvar, table$term)), head, 4))
  list(beta = unname(fixef(fit)), components = as.data.frame(VarCorr(fit)), effects = table)
}
three <- read.csv("three_stage.csv.gz")
twins <- read.csv("twins.csv.gz")
values <- list(
  source = paste("R survey", packageVersion("survey"), "and lme4", packageVersion("lme4")),
  totals = totals, lonely = lonely, supplied = supplied,
  slopes = effects(lmer(y ~ x + (1 + x | school), three, REML = FALSE)),
  crossed = effects(lmer(y ~ x + (1 + x | school) + (1 | area) + (1 | district), three, REML = FALSE)),
  logit = effects(glmer(yes ~ x + (1 | g), twins, binomial))
)
rownames(values$slopes$effects) <- rownames(values$crossed$effects) <- rownames(values$logit$effects) <- NULL
jsonlite::write_json(values, "r_values.json", digits = 12, auto_unbox = TRUE, na = "null")
