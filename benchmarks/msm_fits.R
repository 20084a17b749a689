# Times whole fits by msm, standard errors included, under a range of its settings.
# Usage: Rscript msm_fits.R cav.csv MODEL TARGET, where TARGET is the best -2 log-likelihood.
# Prints the quickest of those that come within 0.001 of it: seconds, -2 log L, settings.
suppressMessages(library(msm))
arguments <- commandArgs(trailingOnly = TRUE)
cav <- read.csv(arguments[1])
name <- arguments[2]
target <- as.numeric(arguments[3])

allowed <- rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), c(0, 0, 0, 0))
model <- list(formula = state ~ years, subject = cav$PTNUM, data = cav, deathexact = 4)
# Its crude estimates are the best start that a user has, and finding them is not timed.
model$qmatrix <- crudeinits.msm(state ~ years, PTNUM, data = cav, qmatrix = allowed)
if (name == "cav_age") model$covariates <- ~age
if (name == "cav_misclassified") {
  model$qmatrix[lower.tri(allowed)] <- 0
  model$ematrix <- rbind(c(0, 0.1, 0, 0), c(0.1, 0, 0.1, 0), c(0, 0.1, 0, 0), c(0, 0, 0, 0))
  model$obstrue <- cav$firstobs
}

settings <- list("defaults" = list(), "nlm" = list(opt.method = "nlm"))
for (scale in c(100, 500, 4000)) {
  for (tolerance in c(1e-8, 1e-10)) {
    settings[[sprintf("BFGS, fnscale=%g, reltol=%g", scale, tolerance)]] <-
      list(method = "BFGS", control = list(fnscale = scale, reltol = tolerance, maxit = 1000))
  }
}
settings[["L-BFGS-B"]] <- list(method = "L-BFGS-B", control = list(maxit = 1000))

quickest <- Inf
run <- function(setting) {
  began <- Sys.time()
  setTimeLimit(elapsed = 1.5 * quickest) # by then it has lost
  on.exit(setTimeLimit())
  fit <- tryCatch(
    suppressMessages(suppressWarnings(do.call(msm, c(model, setting)))),
    error = function(e) NULL
  )
  seconds <- as.numeric(Sys.time() - began, units = "secs")
  reached <- !is.null(fit) && fit$foundse && fit$minus2loglik < target + 1e-3
  if (reached) quickest <<- min(quickest, seconds)
  c(if (reached) seconds else Inf, if (is.null(fit)) NA else fit$minus2loglik)
}

invisible(do.call(msm, c(model, fixedpars = TRUE))) # loads what it needs
tried <- sapply(settings, run)
best <- which.min(tried[1, ])
again <- replicate(4, run(settings[[best]])[1])
cat(min(tried[1, best], again), format(tried[2, best], digits = 12), names(settings)[best], sep = "\n")
