# Fit the problem in a folder written by against_tmb.py: Rscript tmb_fit.R LIBRARY FOLDER
suppressMessages({ library(TMB); library(Matrix) })
arguments <- commandArgs(TRUE)
dyn.load(dynlib(arguments[1]))
setwd(arguments[2])
dense <- function(name) as.matrix(read.table(paste0(name, ".txt")))
sparse <- function(name) as(as(readMM(paste0(name, ".mtx")), "generalMatrix"), "TsparseMatrix")

settings <- dense("settings")
data <- c(
  sapply(c("log_shares", "covariates"), dense, simplify = FALSE),
  sapply(c("projector", "mass", "stiffness", "squared"), sparse, simplify = FALSE),
  list(range_rate = settings[1], dirichlet = settings[3], with_data = 1)
)
width <- ncol(data$log_shares) - 1
start <- list(
  noise = if (data$dirichlet) 2 else rep(-0.5, width + 1), log_sd = 0, log_range = log(settings[2]),
  coefficients = matrix(0, ncol(data$covariates), width), fields = matrix(0, ncol(data$mass), width)
)

clock <- function() proc.time()[["elapsed"]]
began <- clock()
model <- MakeADFun(data, start, random = c("coefficients", "fields"), DLL = "tmb_model", silent = TRUE)
model <- normalize(model, flag = "with_data")
found <- nlminb(model$par, model$fn, model$gr)
mode_seconds <- clock() - began
report <- sdreport(model, found$par)
seconds <- clock() - began
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
coefficients <- report$par.random[names(report$par.random) == "coefficients"]
writeLines(format(c(mode_seconds, seconds, peak / 1e6, found$par, coefficients), digits = 12), "result.txt")
