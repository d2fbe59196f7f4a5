# Time one fit by an installed R package, and print its figures as "name value" lines.
# Usage: Rscript peers.R TASK FILE [ARGUMENT]
arguments <- commandArgs(trailingOnly = TRUE)
task <- arguments[1]
data <- read.csv(arguments[2])
say <- function(name, value) cat(name, format(value, digits = 15), "\n")
timed <- function(run) {
  seconds <- system.time(fit <- run())[["elapsed"]]
  list(fit = fit, seconds = seconds)
}
# The first call loads code, so report the fastest of the later ones, as for jaxmsm.
warm <- function(run) {
  run()
  runs <- replicate(3, timed(run), simplify = FALSE)
  say("warm", min(sapply(runs, function(one) one$seconds)))
  runs[[1]]$fit
}
# For a fit that takes so long that loading its code is lost in the noise. It may print as it goes.
once <- function(run) {
  invisible(capture.output(one <- timed(run)))
  say("warm", one$seconds)
  one$fit
}
allowed <- function(text) {
  pairs <- matrix(as.integer(unlist(strsplit(gsub(" ", "", text), ",|->"))), ncol = 2, byrow = TRUE)
  cells <- matrix(0, max(pairs), max(pairs))
  cells[pairs] <- 1
  cells
}

if (task == "icmstate") {
  suppressMessages(library(icmstate))
  cells <- allowed(arguments[3])
  exits <- lapply(seq_len(nrow(cells)), function(state) which(cells[state, ] == 1))
  visits <- data[c("id", "state", "time")]
  run <- function(iterations) {
    timed(function() suppressMessages(suppressWarnings(
      npmsm(visits, mstate::transMat(exits), tol = 1e-4, maxit = iterations)
    )))
  }
  run(2)
  few <- run(2)
  more <- run(6)
  update <- (more$seconds - few$seconds) / (more$fit$it - few$fit$it)
  say("update", update)
  say("set_up", max(few$seconds - few$fit$it * update, 0))
} else if (task == "ic_np") {
  suppressMessages(library(icenReg))
  fit <- warm(function() ic_np(cbind(data$left, data$right)))
  say("log_likelihood", fit$llk)
  write.csv(data.frame(time = fit$T_bull_Intervals[2, ], mass = fit$p_hat), arguments[3])
} else if (task == "ic_sp") {
  suppressMessages(library(icenReg))
  fit <- warm(function() ic_sp(cbind(left, right) ~ binary + normal, data = data))
  say("log_likelihood", fit$llk)
} else if (task == "msm_three") {
  suppressMessages(library(msm))
  options <- list(list(), list(covariates = ~sex), list(pci = 5))
  for (number in seq_along(options)) {
    given <- list(state ~ years, subject = quote(PTNUM), data = quote(data),
                  qmatrix = allowed(arguments[3]), gen.inits = TRUE, deathexact = 4)
    run <- function() suppressWarnings(do.call(msm, c(given, options[[number]])))
    say(paste0("fit", number - 1), timed(run)$seconds)
  }
} else if (task == "msm") {
  suppressMessages(library(msm))
  fit <- warm(function() {
    msm(state ~ years, subject = PTNUM, data = data, qmatrix = allowed(arguments[3]),
        gen.inits = TRUE, deathexact = 4)
  })
  say("log_likelihood", -fit$minus2loglik / 2)
} else if (task %in% c("simulate_cav", "draws")) {
  suppressMessages(library(msm))
  fit <- msm(state ~ years, subject = PTNUM, data = data, gen.inits = TRUE, deathexact = 4,
             qmatrix = allowed("1->2, 2->1, 2->3, 3->2, 1->4, 2->4, 3->4"))
  planned <- data.frame(subject = rep(1:5000, each = 11), time = 0:10)
  invisible(once(function() {
    if (task == "draws") return(pmatrix.msm(fit, 5, ci = "normal", B = 1000))
    simmulti.msm(planned, qmatrix.msm(fit, ci = "none"), death = 4)
  }))
} else if (task == "fev") {
  suppressMessages(library(msm))
  fit <- warm(function() {
    msm(fev ~ days, subject = ptnum, data = data, deathexact = 3, center = FALSE,
        qmatrix = rbind(c(0, exp(-6), exp(-9)), c(0, 0, exp(-6)), 0),
        hmodel = list(hmmNorm(100, 16), hmmNorm(54, 18), hmmIdent(999)),
        hcovariates = list(~acute, ~acute, NULL), hcovinits = list(-8, -8, NULL),
        hconstraint = list(acute = c(1, 1)))
  })
} else if (task %in% c("misclassified", "errors_by_sex")) {
  suppressMessages(library(msm))
  # msm cannot find starting values for such a model, so it gets those of its own manual.
  rates <- rbind(c(0, 0.148, 0, 0.0171), c(0, 0, 0.202, 0.081), c(0, 0, 0, 0.126), 0)
  errors <- rbind(c(0, 0.1, 0, 0), c(0.1, 0, 0.1, 0), c(0, 0.1, 0, 0), 0)
  fit <- warm(function() {
    msm(state ~ years, subject = PTNUM, data = data, qmatrix = rates, ematrix = errors,
        deathexact = 4, obstrue = firstobs, misccovariates = if (task == "errors_by_sex") ~sex)
  })
  say("log_likelihood", -fit$minus2loglik / 2)
} else if (task %in% c("weibull", "splines")) {
  suppressMessages(library(SmoothHazard))
  data(Paq1000) # The same study as the file, with one row a subject.
  fit <- once(function() {
    idm(formula01 = Hist(time = list(l, r), event = dementia) ~ 1,
        formula02 = Hist(time = t, event = death, entry = e) ~ 1, data = Paq1000,
        method = if (task == "weibull") "Weib" else "Splines", CV = task == "splines")
  })
  say("log_likelihood", fit$loglik[1])
} else if (task == "gompertz") {
  suppressMessages(library(nhm))
  numbers <- t(allowed("1->2, 1->4, 2->3, 2->4, 3->4"))
  numbers[numbers == 1] <- 1:5
  fit <- once(function() {
    nhm(model.nhm(statemax ~ years, subject = PTNUM, data = data, type = "gompertz",
                  trans = t(numbers), nonh = t(numbers), death = TRUE, death.states = 4),
        gen_inits = TRUE)
  })
  say("log_likelihood", -fit$value)
}
