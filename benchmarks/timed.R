# One R job of benchmarks.speed: Rscript timed.R JOB FILE... Each file holds a table's doubles by
# column. Prints a line of JSON for each; exits with status 3 if the package is missing.
arguments <- commandArgs(TRUE)
package <- sub(" .*", "", arguments[1])
if (!suppressMessages(require(package, character.only = TRUE, quietly = TRUE))) quit(status = 3)
model <- Surv(L, R, type = "interval2") ~ x1 + x2 + x3 + x4 + x5
job <- switch(arguments[1],
  "survival survreg" = function(d) survreg(model, d)$loglik[2],
  "survival survfit" = function(d) { survfit(Surv(L, R, type = "interval2") ~ 1, d); NaN },
  "icenReg ic_np" = function(d) ic_np(cbind(d$left, d$right))$llk,
  "icenReg ic_sp" = function(d) ic_sp(cbind(left, right) ~ x1 + x2 + x3 + x4 + x5, d)$llk,
  "polspline hare, right-censored" = function(d) {
    fit <- hare(d$left, is.finite(d$right), as.matrix(d[, 3:7]))
    fit$logl[fit$ndim, 1]
  }
)
peak <- function() {
  if (!file.exists("/proc/self/status")) return(NaN)
  as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))) / 2^20
}
for (file in arguments[-1]) {
  d <- as.data.frame(matrix(readBin(file, "double", file.size(file) / 8), ncol = 7))
  names(d) <- c("left", "right", paste0("x", 1:5))
  d$L <- ifelse(d$left == 0, NA, d$left)
  d$R <- ifelse(is.finite(d$right), d$right, NA)
  times <- c()
  while (length(times) < 7 && (sum(times) < 3 || (length(times) < 3 && sum(times) < 15))) {
    invisible(gc())
    began <- Sys.time()
    value <- job(d)
    times <- c(times, as.numeric(Sys.time() - began, units = "secs"))
  }
  cat(sprintf('{"n": %d, "seconds": %f, "peak": %f, "log_likelihood": %.6f}\n', nrow(d), min(times), peak(), value))
  flush(stdout())
}
