# R's scores, log-likelihoods, residuals and medians for the data in r_answers.json.
# Run from this folder: Rscript make_r_assessment.R
suppressMessages({ library(glmnet); library(survival); library(jsonlite) })
glmnet.control(fdev = 0, devmax = 1, mxit = 1000, mxitnr = 1000, epsnr = 1e-14)
given <- fromJSON("r_answers.json")
X <- given$X; w <- given$weights; off <- given$offset; lams <- given$lams[1:3]
time <- given$time; event <- given$event; start <- given$start; group <- given$strata
train <- 1:40; test <- 41:60

scores <- function(family, y) {
  rows <- function(i) if (is.null(dim(y))) y[i] else y[i, ]
  has_offset <- family %in% c("gaussian", "binomial", "poisson")
  fit <- glmnet(X[train, ], rows(train), family, offset = if (has_offset) off[train], lambda = lams, thresh = 1e-22, maxit = 1e8)
  found <- if (has_offset) {
    assess.glmnet(fit, X[test, ], rows(test), weights = w[test], newoffset = off[test])
  } else {
    assess.glmnet(fit, X[test, ], rows(test), weights = w[test])
  }
  lapply(found, as.vector)
}
responses <- c(given$y, list(cox = Surv(time, event), mgaussian = cbind(given$y$gaussian, given$y$poisson)))

cox <- function(formula, ties) {
  fit <- coxph(formula, weights = w, ties = ties, control = coxph.control(eps = 1e-11, iter.max = 100))
  list(
    log_likelihood = fit$loglik[2],
    martingale = unname(residuals(fit, "martingale")), deviance = unname(residuals(fit, "deviance"))
  )
}
coxph_fits <- sapply(c("efron", "breslow"), simplify = FALSE, function(ties) list(
  plain = cox(Surv(time, event) ~ X + offset(off), ties),
  strata_start = cox(Surv(start, time, event) ~ X + offset(off) + strata(group), ties)
))

frame <- data.frame(X, group)
medians <- function(formula) {
  fit <- coxph(formula, frame, control = coxph.control(eps = 1e-11, iter.max = 100))
  unname(summary(survfit(fit, frame))$table[, "median"])
}
features <- Surv(time, event) ~ X1 + X2 + X3 + X4 + X5 + X6 + X7 + X8

write_json(
  list(
    versions = list(glmnet = format(packageVersion("glmnet")), survival = format(packageVersion("survival"))),
    lams = lams, assess = Map(scores, names(responses), responses), coxph = coxph_fits,
    median = list(plain = medians(features), strata = medians(update(features, ~ . + strata(group))))
  ),
  "r_assessment.json", digits = 12, auto_unbox = TRUE, na = "null"
)
