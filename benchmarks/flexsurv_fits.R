# Times whole fits by flexsurv, standard errors included: one call for each move, from its own starts.
# Usage: Rscript flexsurv_fits.R JOBS.csv, where each row of JOBS.csv is one move of one case.
# Prints a line for each case: its name, the least CPU seconds of several runs, the log-likelihood.
suppressMessages(library(flexsurv))
jobs <- read.csv(commandArgs(trailingOnly = TRUE)[1], colClasses = "character")

call_for <- function(job) {
  rows <- read.csv(job$rows)
  arguments <- list(formula = as.formula(job$formula), data = rows)
  if (nzchar(job$shape)) arguments$anc <- list(shape = as.formula(job$shape))
  if (!is.null(rows$known)) arguments$bhazard <- rows$known
  if (!nzchar(job$knots)) {
    return(function() do.call(flexsurvreg, c(arguments, dist = job$dist)))
  }
  knots <- log(scan(text = job$knots, quiet = TRUE))
  ends <- c(1, length(knots))
  function() do.call(flexsurvspline, c(arguments, list(knots = knots[-ends], bknots = knots[ends])))
}

for (name in unique(jobs$case)) {
  own <- jobs[jobs$case == name, ]
  calls <- lapply(seq_len(nrow(own)), function(i) call_for(own[i, ]))
  quickest <- Inf
  for (run in 1:5) {
    began <- sum(proc.time()[1:2])
    fits <- suppressWarnings(lapply(calls, function(call) call()))
    quickest <- min(quickest, sum(proc.time()[1:2]) - began)
  }
  cat(name, quickest, format(sum(sapply(fits, function(fit) fit$loglik)), digits = 12), "\n")
}
