# Fits each job in a JSON file with lme4, its bootMer, glmmTMB, nlme's lme, or mgcv's bam. Times run from the data frame
# to the finished fit.
suppressPackageStartupMessages({
  library(lme4)
  library(glmmTMB)
})
paths <- commandArgs(trailingOnly = TRUE)

in_tidy_order <- function(fit) {
  covariance <- VarCorr(fit)[[1]]
  c(fixef(fit), diag(covariance), covariance[lower.tri(covariance)], sigma(fit)^2)
}

fit_one <- function(job, table) {
  if (job$package == "lme4") {
    return(lmer(as.formula(job$formula), table, REML = job$reml))
  }
  if (job$package == "bootMer") {
    return(bootMer(lmer(as.formula(job$formula), table, REML = job$reml), in_tidy_order, job$replicates, seed = 1))
  }
  if (job$package == "nlme") {
    serial <- nlme::corExp(form = ~ t | id, nugget = TRUE)
    return(nlme::lme(as.formula(job$formula), table, ~ 1 | id, serial, method = "ML"))
  }
  if (job$package == "bam") {
    return(mgcv::bam(
      as.formula(job$formula), job$family, table,
      discrete = TRUE, rho = job$rho, AR.start = !duplicated(id), nthreads = parallel::detectCores()
    ))
  }
  glmmTMB(
    as.formula(job$formula), table,
    dispformula = as.formula(job$variance),
    control = glmmTMBControl(parallel = parallel::detectCores())
  )
}

run <- function(job) {
  table <- read.csv(job$table)
  seconds <- numeric(job$repeats)
  for (k in seq_len(job$repeats)) {
    start <- Sys.time()
    fit <- suppressMessages(suppressWarnings(fit_one(job, table)))
    seconds[k] <- as.numeric(Sys.time() - start, units = "secs")
  }
  if (job$package == "lme4") {
    return(list(
      seconds = median(seconds), loglik = as.numeric(logLik(fit)), mean = I(unname(fixef(fit))),
      std_error = I(sqrt(diag(as.matrix(vcov(fit))))), boundary = isSingular(fit)
    ))
  }
  if (job$package == "nlme") {
    return(list(seconds = median(seconds), loglik = as.numeric(logLik(fit))))
  }
  if (job$package == "bam") {
    predicted <- predict(fit, as.data.frame(lapply(job$new, unlist)), discrete = FALSE)
    return(list(seconds = median(seconds), predicted = as.vector(predicted)))
  }
  if (job$package == "bootMer") {
    return(list(seconds = median(seconds), replicates = unname(fit$t)))
  }
  # glmmTMB models the log variance before version 1.1.10, and the log standard deviation from then on.
  to_variance <- if (packageVersion("glmmTMB") >= "1.1.10") 2 else 1
  list(
    seconds = median(seconds), loglik = -fit$fit$objective, mean = I(unname(fixef(fit)$cond)),
    variance = I(to_variance * unname(fixef(fit)$disp)), converged = fit$fit$convergence == 0 && fit$sdr$pdHess
  )
}

jobs <- jsonlite::fromJSON(paths[1], simplifyVector = FALSE)
fits <- lapply(jobs, function(job) tryCatch(run(job), error = function(e) list(error = conditionMessage(e))))
jsonlite::write_json(fits, paths[2], auto_unbox = TRUE, digits = NA)
