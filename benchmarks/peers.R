# Times one R peer on the columns in a CSV file, and prints the seconds followed by its results.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])
set.seed(1)

hurdle <- function(rows) {
  smooths <- ~ s(day_of_year, bs = "cc") + s(decimal_year)
  formulas <- list(update(smooths, rain_days ~ .), smooths)
  gam(formulas, family = ziplss(), data = rows, knots = list(day_of_year = c(0, 365.25)))
}

# These take milliseconds, so each is run once to warm up and then timed as ours are: the median, with the summary.
regressions <- list(
  zero_poisson = list("pscl", function() zeroinfl(art ~ ., data)),
  zero_negative_binomial = list("pscl", function() zeroinfl(art ~ ., data, dist = "negbin")),
  poisson_hurdle = list("pscl", function() pscl::hurdle(art ~ ., data)),
  owls = list("glmmTMB", function() {
    formula <- SiblingNegotiation ~ FoodTreatment + SexParent + ArrivalTime + offset(logBroodSize)
    glmmTMB(formula, data, family = nbinom2, ziformula = ~1)
  })
)
if (arguments[1] %in% names(regressions)) {
  job <- regressions[[arguments[1]]]
  suppressMessages(library(job[[1]], character.only = TRUE))
  fit <- job[[2]]()
  seconds <- replicate(15, {
    began <- Sys.time()
    capture.output(print(summary(job[[2]]())))
    as.numeric(Sys.time() - began, units = "secs")
  })
  cat(sprintf("%.12g", c(median(seconds), logLik(fit))), "\n")
  quit()
}

jobs <- list(
  ziplss = list("mgcv", function() summary(hurdle(data))$n),
  ziplss_each = list("mgcv", function() {
    length(lapply(data[grep("^series", names(data))], function(y) hurdle(cbind(data, rain_days = y))$Vp))
  }),
  ziplss_held_out = list("mgcv", function() {
    held <- data[data$held_out == 1, ]
    linked <- predict(hurdle(data[data$held_out == 0, ]), held)
    rate <- exp(linked[, 1])
    wet <- 1 - exp(-exp(linked[, 2]))
    mean(log(ifelse(held$rain_days == 0, 1 - wet, wet * dpois(held$rain_days, rate) / (1 - exp(-rate)))))
  }),
  varying = list("mixtools", function() {
    fit <- mixtools::regmixEM.loc(data$y, data$x, k = 2, kern.l = "Gaussian", kernl.h = 0.05)
    fit$lambda.x[, which.max(fit$beta[1, ])]
  }),
  lines = list("flexmix", function() {
    flexmix::stepFlexmix(y ~ x, data = data, k = 2, nrep = 10, verbose = FALSE)@logLik
  }),
  symmetric = list("mixtools", function() {
    fit <- mixtools::spEMsymlocN01(data$y, mu0 = 2)
    c(fit$lambdahat[1], tail(fit$muhat, 1))
  }),
  symmetric_lines = list("mixtools", function() mixtools::spregmix(y ~ x, data = data, m = 2)$loglik),
  mixing = list("mixsqp", function() {
    masses <- mixsqp::mixsqp(likelihoods, control = list(verbose = FALSE))$x
    masses / sum(masses)
  })
)

job <- jobs[[arguments[1]]]
suppressMessages(library(job[[1]], character.only = TRUE))
# The peer is handed its likelihood matrix; building it is not timed.
if (arguments[1] == "mixing") likelihoods <- outer(data$y, seq(0, 10, length.out = 200), dnorm, sd = sqrt(0.5))
invisible(capture.output(seconds <- system.time(result <- job[[2]]())[["elapsed"]]))
cat(sprintf("%.12g", c(seconds, result)), "\n")
