# Writes coxph's Wald tables for the data of r_answers.json to cox_tables.json.
# Run from this folder: Rscript make_cox_tables.R
suppressMessages({ library(survival); library(jsonlite) })
given <- fromJSON("r_answers.json")
table <- with(given, data.frame(X = I(X), time, event, start, group = strata, off = offset, w = weights, id = (seq_along(time) - 1) %/% 2))
control <- coxph.control(eps = 1e-12, toler.chol = 1e-13)
wald <- function(fit) list(coef = unname(coef(fit)), se = sqrt(diag(fit$naive.var)), robust_se = sqrt(diag(fit$var)))
tables <- list()
for (ties in c("efron", "breslow")) {
  tables[[ties]] <- list(
    offset = wald(coxph(Surv(time, event) ~ X + offset(off), table, weights = w, ties = ties, robust = TRUE, control = control)),
    strata_start = wald(coxph(Surv(start, time, event) ~ X + strata(group), table, weights = w, ties = ties, cluster = id, control = control))
  )
}
# A factor against its second level, with the joint Wald test of its three contrasts.
table$site <- relevel(factor((seq_along(table$time) - 1) %% 4), "1")
fit <- coxph(Surv(time, event) ~ X[, 1] + site, table, control = control)
levels <- coef(fit)[-1]
statistic <- drop(levels %*% solve(vcov(fit)[-1, -1], levels))
tables$factor <- list(ratios = unname(summary(fit)$conf.int[, c(1, 3, 4)]), statistic = statistic, p_value = pchisq(statistic, 3, lower.tail = FALSE))
write_json(c(list(survival = format(packageVersion("survival"))), tables), "cox_tables.json", digits = 12, auto_unbox = TRUE)
