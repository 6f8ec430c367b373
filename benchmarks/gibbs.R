# One chain of a peer for benchmarks/gibbs.py: Rscript gibbs.R PEER FAMILY FOLDER SEED DRAWS
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
family <- arguments[2]
folder <- arguments[3]
seed <- as.integer(arguments[4])
draws <- as.integer(arguments[5])
burn <- 500
rows <- read.csv(file.path(folder, "data.csv"))
X <- as.matrix(rows[grep("^x", names(rows))])
y <- rows$y

by_mcmcpack <- function() {
  run <- switch(family,
    probit = MCMCprobit, logit = MCMClogit, poisson = MCMCpoisson,
    normal = function(...) MCMCregress(..., c0 = 2, d0 = 2)
  )
  run(y ~ X - 1, burnin = burn, mcmc = draws, b0 = 0, B0 = 1 / 25, seed = seed)[, seq_len(ncol(X))]
}

by_jags <- function() {
  eta <- "inprod(X[i, ], beta)"
  likelihood <- switch(family,
    probit = "y[i] ~ dbern(p[i]); probit(p[i]) <- %s",
    logit = "y[i] ~ dbern(p[i]); logit(p[i]) <- %s",
    poisson = "y[i] ~ dpois(m[i]); log(m[i]) <- %s",
    normal = "y[i] ~ dnorm(%s, tau)",
    grouped = "y[i] ~ dbern(p[i]); logit(p[i]) <- %s + u[group[i]]"
  )
  data <- list(X = X, y = y, n = nrow(X), k = ncol(X))
  priors <- "for (j in 1:k) { beta[j] ~ dnorm(0, 1 / 25) }\n tau ~ dgamma(1, 1)"
  if (family == "grouped") {
    data$group <- rows$group + 1
    priors <- paste(priors, "for (g in 1:max(group)) { u[g] ~ dnorm(0, tau) }", sep = "\n")
  }
  text <- sprintf("model { for (i in 1:n) { %s }\n %s }", sprintf(likelihood, eta), priors)
  start <- list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = seed)
  model <- jags.model(textConnection(text), data, start, n.adapt = burn / 2, quiet = TRUE)
  update(model, burn / 2, progress.bar = "none")
  coda.samples(model, "beta", draws, progress.bar = "none")[[1]]
}

suppressMessages(library(if (peer == "JAGS") "rjags" else "MCMCpack", character.only = TRUE))
if (peer == "JAGS") load.module("glm", quiet = TRUE)
seconds <- system.time(found <- if (peer == "JAGS") by_jags() else by_mcmcpack())[["elapsed"]]
write.table(found, file.path(folder, seed), row.names = FALSE, col.names = FALSE)
cat(seconds)
