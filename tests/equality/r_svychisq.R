# Prints r_svychisq.csv: R's svychisq on the random tables of test_rao_scott.py.
suppressMessages(library(survey))

# Park and Miller's generator, which Python can repeat exactly.
uniforms <- function(seed, n) {
  state <- seed * 7919
  u <- numeric(n)
  for (i in 1:n) {
    state <- (state * 16807) %% 2147483647
    u[i] <- state / 2147483647
  }
  u
}

random_table <- function(seed) {
  u <- matrix(uniforms(seed, 4 * 240), ncol = 4)
  i <- 0:239
  d <- data.frame(h = i %/% 60, c = i %/% 15, s = i %/% 5, n1 = 9, n2 = 7)
  d$sample <- floor((2 + seed %% 4) * u[, 1]^1.5)
  d$y <- floor((3 + seed %% 3) * (0.7 * u[, 2] + 0.3 * (d$c %% 3) / 2)^2)
  d$w <- 1 + floor(20 * u[, 3]^2)
  d$inside <- u[, 4] < 0.7 & d$c != 5
  # One cell is always empty, and others are so by chance.
  d$y[d$sample == 1 & d$y == 2] <- 0
  d
}

cat("seed,design,empty,f,df1,df2,pvalue\n")
for (seed in 1:12) {
  d <- random_table(seed)
  clustered <- function(ids, ...) svydesign(ids, strata = ~h, weights = ~w, data = d, ...)
  designs <- list(
    weights = svydesign(~1, weights = ~w, data = d),
    clusters = clustered(~c),
    two_stages = clustered(~c + s, fpc = ~n1 + n2),
    domain = subset(clustered(~c), inside),
    jackknife = svrepdesign(
      data = d, weights = ~w, repweights = (1 - outer(d$c, 0:15, "==")) * 16 / 15,
      type = "JK1", scale = 15 / 16, combined.weights = FALSE, mse = TRUE
    )
  )
  for (name in names(designs)) {
    test <- svychisq(~sample + y, designs[[name]])
    numbers <- c(test$statistic, test$parameter, test$p.value)
    cat(seed, name, sum(test$observed == 0), sprintf("%.11g", numbers), sep = ",")
    cat("\n")
  }
}
