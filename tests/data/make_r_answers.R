# Simulates small data sets, and writes them to r_answers.json with R's answers.
# Run from this folder: Rscript make_r_answers.R
suppressMessages({ library(glmnet); library(survival); library(jsonlite) })
glmnet.control(fdev = 0, devmax = 1, mxit = 1000, mxitnr = 1000, epsnr = 1e-14)
set.seed(1)
n <- 60; p <- 8
X <- round((matrix(rnorm(n * p), n) + 0.5 * rnorm(n)) %*% diag(runif(p, 0.5, 2)) + 1, 3)
eta <- drop(scale(X)[, 1:3] %*% c(0.8, -0.6, 0.4))
w <- round(runif(n, 0.5, 2), 2); off <- round(rnorm(n, sd = 0.3), 2); folds <- sample(rep(1:5, 12))
y <- list(
  gaussian = round(2 * eta + rnorm(n), 3), binomial = rbinom(n, 1, plogis(eta)), poisson = rpois(n, exp(eta)),
  multinomial = max.col(outer(eta, c(1, -1, 0)) - log(-log(matrix(runif(3 * n), n)))) - 1
)
time <- ceiling(8 * rexp(n, exp(eta))) / 64; event <- rbinom(n, 1, 0.75)
start <- floor(64 * time * runif(n, 0, 0.7)) / 64; group <- sample(c("a", "b"), n, TRUE)
lams <- c(0.2, 0.1, 0.05, 0.02)

net <- function(...) {
  fit <- glmnet(X, ..., lambda = lams, thresh = 1e-22, maxit = 1e8)
  dense <- function(beta) t(as.matrix(beta))
  coef <- if (is.list(fit$beta)) simplify2array(lapply(fit$beta, dense)) else dense(fit$beta)
  list(coef = coef, intercept = if (is.matrix(fit$a0)) t(fit$a0) else unname(fit$a0), explained = fit$dev.ratio)
}
factors <- c(0, 2, 1, 1, 0.5, 1.5, 1, 1)  # they sum to p, so glmnet leaves them as they are
paths <- list(
  gaussian = net(y$gaussian, weights = w, offset = off),
  binomial = net(y$binomial, "binomial", weights = w, offset = off),
  poisson = net(y$poisson, "poisson", weights = w, offset = off),
  cox = net(Surv(time, event), "cox", weights = w, offset = off),
  # One at a time: given both, glmnet 4.1-6 disagrees with coxph even at lambda = 0.
  cox_strata = net(stratifySurv(Surv(time, event), group), "cox", weights = w),
  cox_start = net(Surv(start, time, event), "cox", weights = w),
  elastic_net = net(y$binomial, "binomial", alpha = 0.4),
  gaussian_elastic_net = net(y$gaussian, alpha = 0.4),
  factors = net(y$gaussian, penalty.factor = factors),
  bounds = net(y$binomial, "binomial", lower.limits = -0.1, upper.limits = c(0.2, rep(Inf, 6), 0)),
  no_intercept = net(y$gaussian, intercept = FALSE),
  multinomial = net(y$multinomial, "multinomial"),
  grouped = net(y$multinomial, "multinomial", type.multinomial = "grouped")
)

cox <- function(formula, ties) {
  fit <- coxph(formula, table, weights = w, ties = ties, control = coxph.control(eps = 1e-12, toler.chol = 1e-13))
  curves <- survfit(fit, newdata = table[1:3, ], se.fit = FALSE)
  times <- c(2, 5, 9, 20) / 64
  list(
    coef = unname(coef(fit)), loglik = fit$loglik[2], concordance = unname(concordance(fit)$concordance), times = times,
    survival = matrix(summary(curves, times = times, extend = TRUE)$surv, 3, byrow = TRUE)
  )
}
table <- data.frame(X = I(X), time, event, start, group, off, w)
coxph_fits <- list()
for (ties in c("efron", "breslow")) {
  coxph_fits[[ties]] <- list(
    offset = cox(Surv(time, event) ~ X + offset(off), ties),
    strata_start = cox(Surv(start, time, event) ~ X + strata(group), ties)
  )
}

grid <- exp(seq(log(0.5), log(0.01), length.out = 12))
validate <- function(response, family, measure, fold = folds, ...) {
  cv <- cv.glmnet(X, response, family = family, type.measure = measure, foldid = fold, lambda = grid, thresh = 1e-20, maxit = 1e8, ...)
  list(mean = cv$cvm, se = cv$cvsd, lam_min = cv$lambda.min, lam_1se = cv$lambda.1se)
}
cv <- list(
  gaussian = list(deviance = validate(y$gaussian, "gaussian", "mse", weights = w), mae = validate(y$gaussian, "gaussian", "mae", weights = w)),
  binomial = lapply(c(deviance = "deviance", misclassification = "class", auc = "auc", mse = "mse"), validate, response = y$binomial, family = "binomial"),
  poisson = list(deviance = validate(y$poisson, "poisson", "deviance", offset = off)),
  multinomial = list(deviance = validate(y$multinomial, "multinomial", "deviance")),
  cox = lapply(c(deviance = "deviance", concordance = "C"), validate, response = Surv(time, event), family = "cox")
)

write_json(
  list(
    versions = list(glmnet = format(packageVersion("glmnet")), survival = format(packageVersion("survival"))),
    X = X, y = y, time = time, event = event, start = start, strata = group, weights = w, offset = off, folds = folds,
    lams = lams, grid = grid, factors = factors, glmnet = paths, coxph = coxph_fits, cv = cv
  ),
  "r_answers.json", digits = 12, auto_unbox = TRUE
)
