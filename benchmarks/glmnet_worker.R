# Fits paths with glmnet on request. It speaks the protocol described in worker.py.
suppressMessages({ library(glmnet); library(jsonlite) })
cat(toJSON(list(version = as.character(packageVersion("glmnet"))), auto_unbox = TRUE), "\n")

input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  job <- fromJSON(line)
  read <- function(name) {
    path <- file.path(job$folder, name)
    readBin(path, "double", file.size(path) / 8)
  }
  x <- if (job$sparse) {
    Matrix::sparseMatrix(i = read("indices"), p = read("indptr"), x = read("X"), dims = job$shape, index1 = FALSE)
  } else {
    matrix(read("X"), job$shape[1])
  }
  y <- read("y")
  if (job$family == "cox") y <- matrix(y, ncol = 2, dimnames = list(NULL, c("time", "status")))
  if (job$family == "multigaussian") y <- matrix(y, job$shape[1])
  family <- sub("multigaussian", "mgaussian", job$family)
  arguments <- list(quote(x), quote(y), family = family, alpha = job$l1_ratio, standardize = FALSE)
  glmnet.control(factory = TRUE)
  if (!job$stops_early) {  # else its own grid, which is the same one, and its own limits
    arguments <- c(arguments, list(lambda = read("lams"), maxit = 1e8))
    glmnet.control(fdev = 0, devmax = 1)
  }
  if (!is.null(job$tol)) glmnet.control(mxit = 1000, mxitnr = 1000)
  arguments$thresh <- job$tol
  if (job$folds) arguments$foldid <- read("folds") + 1

  cpu <- proc.time(); start <- Sys.time()
  fit <- do.call(if (job$folds) cv.glmnet else glmnet, arguments)
  seconds <- as.numeric(Sys.time() - start, units = "secs"); cpu <- sum((proc.time() - cpu)[1:2])

  if (job$folds) fit <- fit$glmnet.fit
  beta <- if (is.list(fit$beta)) aperm(simplify2array(lapply(fit$beta, as.matrix)), c(3, 1, 2)) else as.matrix(fit$beta)
  intercepts <- if (is.null(fit$a0)) 0 * fit$lambda else fit$a0
  writeBin(as.vector(beta), file.path(job$folder, "coefs"))
  writeBin(as.vector(intercepts), file.path(job$folder, "intercepts"))
  cat(toJSON(list(seconds = seconds, cpu = cpu, n_lams = length(fit$lambda)), auto_unbox = TRUE, digits = NA), "\n")
  flush(stdout())
}
