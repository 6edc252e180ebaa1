# Writes fine_gray.json: simulated competing risks, and what finegray with coxph makes of them.
# Run it from this folder.
library(survival)
set.seed(1)
n <- 90
X <- matrix(round(rnorm(n * 3), 3), n)
first <- rexp(n, exp(0.7 * X[, 1] - 0.4 * X[, 2]))
times <- cbind(rexp(n, 0.7), first, rexp(n, exp(0.5 * X[, 2]) / 2), rexp(n, 0.3))
event <- apply(times, 1, which.min) - 1
exact <- round(apply(times, 1, min), 6)
tied <- ceiling(8 * exact) / 8
site <- sample(2, n, TRUE)
at <- c(0.2, 0.5, 1)

answer <- function(time, ties, cause, strata) {
  table <- data.frame(time, event = factor(event, 0:3), X, site, id = seq_len(n))
  terms <- paste("X1 + X2 + X3", if (strata) "+ strata(site)")
  kept <- as.formula(paste("Surv(time, event) ~ id + I(site) +", terms))
  long <- finegray(kept, table, etype = as.character(cause))
  long$site <- site[long$id]
  model <- as.formula(paste("Surv(fgstart, fgstop, fgstatus) ~", terms))
  control <- coxph.control(eps = 1e-11, toler.chol = 1e-13)
  fit <- coxph(model, long, weights = fgwt, ties = ties, robust = FALSE, control = control, model = TRUE)
  curves <- survfit(fit, table[1:2, ], se.fit = FALSE)
  survival <- summary(curves, times = at, extend = TRUE)$surv
  list(
    time = time, ties = ties, cause = cause, has_strata = strata, coef = unname(coef(fit)),
    se = unname(sqrt(diag(fit$var))), log_likelihood = fit$loglik[2],
    incidence = t(1 - matrix(survival, length(at)))
  )
}

cases <- list(
  exact = answer(exact, "efron", 1, FALSE), efron = answer(tied, "efron", 1, FALSE),
  breslow = answer(tied, "breslow", 2, FALSE), strata = answer(tied, "efron", 1, TRUE)
)
data <- list(X = X, event = event, site = site, at = at, cases = cases)
jsonlite::write_json(data, "fine_gray.json", digits = NA, auto_unbox = TRUE)
