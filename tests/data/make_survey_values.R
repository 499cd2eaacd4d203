# Writes survey_values.json from R's survey, mitools, lme4 and ordinal packages. Run it in this folder.
library(survey)
library(mitools)
library(lme4)
library(ordinal)
options(survey.lonely.psu = "adjust", survey.replicates.mse = TRUE)
file <- function(name) read.csv(sprintf("survey_%s.csv.gz", name))
mean_of <- function(names, design) {
  means <- lapply(names, function(name) svymean(reformulate(name), design, na.rm = TRUE))
  pooled <- if (length(means) > 1) MIcombine(means) else means[[1]]
  list(mean = unname(coef(pooled)), se = sqrt(as.numeric(vcov(pooled))))
}
pisa <- svrepdesign(data = file("pisa"), repweights = "W_FSTURWT[0-9]+", weights = ~W_FSTUWT, type = "Fay", rho = 0.5)
timss <- file("timss")
halves <- function(half) sapply(unique(timss$JKZONE), function(zone) {
  timss$TOTWGT * ifelse(timss$JKZONE == zone, 2 * (timss$JKREP == half), 1)
})
zones <- function(weights, scale) {
  design <- svrepdesign(data = timss, repweights = weights, weights = ~TOTWGT, type = "other", scale = scale, rscales = 1)
  mean_of(sprintf("BSMMAT0%d", 1:5), design)
}
men <- file("dhs")
dhs <- svydesign(~mv001, strata = ~mv022, weights = ~ I(mv005 / 1e6), data = men)
nhanes <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = file("nhanes"))

# An outcome that alternates within clusters has no cluster variance.
men$even <- as.numeric(men$mv012 + 35 * (seq_len(nrow(men)) %% 2) > 54)
men$rural <- men$mv025 - 1
inner <- svydesign(~mv001, strata = ~mv022, weights = ~ I(mv005 / 1e6), data = subset(men, mv022 < 7))
logistic <- svyglm(even ~ mv012 + rural, inner, family = quasibinomial)
margins <- svypredmeans(svyglm(even ~ mv012, inner, family = quasibinomial), ~ factor(rural))
chance <- function(rural) plogis(cbind(1, inner$variables$mv012, rural) %*% coef(logistic))

men$age <- (men$mv012 - 35) / 10
fitted <- function(fit) list(beta = unname(fixef(fit)), variance = as.numeric(VarCorr(fit)$mv001))
cumulative <- function(link) {
  fit <- clmm(factor(mv106) ~ age + (1 | mv001), data = men, nAGQ = 25, link = link, control = clmm.control(gradTol = 1e-7))
  list(beta = unname(fit$beta), variance = as.numeric(VarCorr(fit)$mv001), own = unname(fit$alpha))
}
glmer25 <- function(formula, family) fitted(glmer(formula, men, family, nAGQ = 25))
values <- list(
  source = paste("R survey", packageVersion("survey"), "lme4", packageVersion("lme4"), "ordinal", packageVersion("ordinal")),
  pisa = mean_of(sprintf("PV%dMATH", 1:10), subset(pisa, CNT == "NZL")),
  timss_both = zones(cbind(halves(1), halves(0)), 0.5), timss_one = zones(halves(1), 1),
  dhs = c(mean_of("mv133", dhs), df = degf(dhs)), dhs_df = sapply(1:3, function(r) degf(subset(dhs, mv024 == r))),
  nhanes = c(mean_of("INDFMPIR", nhanes), df = degf(nhanes)),
  margins = list(
    slope = weighted.mean(coef(logistic)[2] * fitted.values(logistic) * (1 - fitted.values(logistic)), weights(inner)),
    contrast = weighted.mean(chance(1) - chance(0), weights(inner)),
    contrast_se = as.numeric(SE(svycontrast(margins, c(-1, 1)))), beta = unname(coef(logistic)), se = unname(SE(logistic))
  ),
  logit = glmer25(mv714 ~ age + (1 | mv001), binomial), probit = glmer25(mv714 ~ age + (1 | mv001), binomial("probit")),
  poisson = glmer25(mv133 ~ age + (1 | mv001), poisson), trials = glmer25(cbind(mv133, 18 - mv133) ~ age + (1 | mv001), binomial),
  ordinal_logit = cumulative("logit"), ordinal_probit = cumulative("probit")
)
jsonlite::write_json(values, "survey_values.json", digits = 10, auto_unbox = TRUE)
