# Writes glm.nb's fit of simulated counts, and coxph's Schoenfeld residuals for the data of r_answers.json.
# Run from this folder: Rscript make_glm_nb_and_schoenfeld.R
suppressMessages({ library(MASS); library(survival); library(jsonlite) })
given <- fromJSON("r_answers.json")
X <- given$X; w <- given$weights; off <- given$offset
time <- given$time; event <- given$event; start <- given$start; group <- given$strata

set.seed(1)
y <- rnbinom(nrow(X), size = 1.5, mu = exp(1.5 + 0.5 * X[, 1] / sd(X[, 1]) + off))
fit <- glm.nb(y ~ X + offset(off), weights = w, control = glm.control(epsilon = 1e-13, maxit = 100))
counts <- list(
  y = y, theta = fit$theta, coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))),
  log_likelihood = fit$twologlik / 2
)

# coxph lists the events by stratum and time. Here each goes back to its own row.
schoenfeld <- function(formula, ties, stratum) {
  fit <- coxph(formula, weights = w, ties = ties, control = coxph.control(eps = 1e-11, iter.max = 100))
  rows <- order(stratum, time)
  by_row <- matrix(0, nrow(X), ncol(X))
  by_row[rows[event[rows] == 1], ] <- residuals(fit, "schoenfeld")
  by_row[, 1:2]
}
by_ties <- sapply(c("efron", "breslow"), simplify = FALSE, function(ties) list(
  plain = schoenfeld(Surv(time, event) ~ X + offset(off), ties, 0 * time),
  strata_start = schoenfeld(Surv(start, time, event) ~ X + offset(off) + strata(group), ties, group)
))

versions <- list(MASS = format(packageVersion("MASS")), survival = format(packageVersion("survival")))
write_json(list(versions = versions, glm_nb = counts, schoenfeld = by_ties), "glm_nb_and_schoenfeld.json", digits = 12, auto_unbox = TRUE)
