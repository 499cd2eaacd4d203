# Writes analysis_values.csv from R's survey package. Run it in this folder.
library(survey)
options(survey.lonely.psu = "adjust", survey.replicates.mse = TRUE)
men <- read.csv("survey_dhs.csv.gz")
men <- transform(subset(men, mv022 < 7), mv106 = factor(mv106), mv025 = factor(mv025))
whole <- svydesign(~mv001, strata = ~mv022, weights = ~ I(mv005 / 1e6), data = men)
designs <- list(sandwich = whole, jackknife = as.svrepdesign(whole, type = "JKn"))
families <- list(gaussian = gaussian(), binomial = quasibinomial(), poisson = quasipoisson())
rows <- NULL
for (errors in names(designs)) for (oldest in c(99, 40)) {
  design <- subset(designs[[errors]], mv012 <= oldest)
  keep <- function(what, value) rows <<- rbind(rows, data.frame(errors, oldest, what, value = unname(value)))
  shares <- svyby(~mv106, ~mv025, design, svymean)
  keep("shares", c(t(matrix(coef(shares), 2)), t(as.matrix(SE(shares)))))
  means <- svyby(~mv012, ~mv025, design, svymean)
  keep("means", c(coef(means), SE(means)))
  test <- svychisq(~ mv106 + mv025, design)
  keep("Rao-Scott", c(test$statistic, test$parameter[1]))
  keep("Wald", c(regTermTest(svyglm(mv012 ~ mv025, design), ~mv025)$Ftest))
  for (name in names(families)) {
    fit <- svyglm(mv714 ~ mv012 + mv025, design, family = families[[name]], control = list(epsilon = 1e-12))
    keep(name, c(coef(fit), SE(fit)))
  }
}
write.csv(rows, "analysis_values.csv", row.names = FALSE)
