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

gam_curves <- function(family) {
  at <- data.frame(x = seq(0.05, 0.85, length.out = 17))
  unlist(lapply(split(data, data$replicate), function(rows) {
    linked <- predict(gam(y ~ s(x, k = 20), family, rows, method = "REML"), at, se.fit = TRUE)
    family$linkinv(as.vector(linked$fit) + outer(as.vector(linked$se.fit), qnorm(c(0.5, 0.025, 0.975))))
  }))
}

many_levels <- function(family) {
  fit <- glmmTMB(y ~ x + (1 | g), data, family = family)
  c(summary(fit)$coefficients$cond["x", 1:2], sqrt(VarCorr(fit)$cond$g[1]))
}

in_each_replicate <- function(package, decide) {
  list(package, function() suppressWarnings(suppressMessages(sapply(split(data, data$replicate), decide))))
}

criteria <- function(...) sapply(list(...), function(fit) c(logLik(fit), AIC(fit), BIC(fit)))

smooth_is_needed <- function(formula, rows) summary(gam(formula, data = rows, method = "REML"))$s.table[1, 4] < 0.05

jobs <- list(
  lmer_slope = in_each_replicate("lmerTest", function(rows) coef(summary(lmer(y ~ x + (1 | g), rows)))[2, 5] < 0.05),
  glmer_slope = in_each_replicate("lme4", function(rows) {
    coef(summary(glmer(y ~ x + (1 | g), rows, poisson)))[2, 4] < 0.05
  }),
  lmer_effects = in_each_replicate("lme4", function(rows) {
    2 * (logLik(lmer(y ~ 1 + (1 | g), rows)) - logLik(lm(y ~ 1, rows), REML = TRUE)) > qchisq(0.9, 1)
  }),
  lmer_bic_effects = in_each_replicate("lme4", function(rows) {
    BIC(lmer(y ~ 1 + (1 | g), rows, REML = FALSE)) < BIC(lm(y ~ 1, rows))
  }),
  lmer_bic = in_each_replicate("lme4", function(rows) {
    BIC(lmer(y ~ x + (1 | g), rows, REML = FALSE)) < BIC(lmer(y ~ 1 + (1 | g), rows, REML = FALSE))
  }),
  gam_test = in_each_replicate("mgcv", function(rows) smooth_is_needed(y ~ s(x, k = 20), rows)),
  gam_test_of_means = in_each_replicate("mgcv", function(rows) {
    means <- aggregate(y ~ x, rows, mean)
    smooth_is_needed(y ~ s(x, k = min(20, nrow(means) - 1)), means)
  }),
  bam_test = in_each_replicate("mgcv", function(rows) {
    fit <- bam(y ~ s(x, bs = "cc", k = 20), data = rows, knots = list(x = 0:1), rho = 0.6, AR.start = rows$x == 0)
    summary(fit)$s.table[1, 4] < 0.05
  }),
  criteria_sleepstudy = list("lme4", function() {
    criteria(lm(reaction_ms ~ days, data), lmer(reaction_ms ~ days + (1 | subject), data, REML = FALSE))
  }),
  criteria_owls = list("glmmTMB", function() {
    fixed <- SiblingNegotiation ~ FoodTreatment + SexParent + ArrivalTime + offset(logBroodSize)
    fit <- function(formula) glmmTMB(formula, data, family = nbinom2, ziformula = ~1)
    criteria(fit(fixed), fit(update(fixed, . ~ . + (1 | Nest))))
  }),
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
  # One fit for each replicate: its curve, lower and upper limits at 17 points, on the scale of the response.
  gam_gaussian = list("mgcv", function() gam_curves(gaussian())),
  gam_poisson = list("mgcv", function() gam_curves(poisson())),
  gaulss = list("mgcv", function() {
    fit <- gam(list(accel ~ s(times, k = 20), ~ s(times, k = 20)), family = gaulss(), data = data, method = "REML")
    predict(fit, data.frame(times = c(10, 20, 30, 40)))[, 1]
  }),
  gam_rain = list("mgcv", function() {
    formula <- cbind(rain_days, 7 - rain_days) ~ s(day_of_year, bs = "cc", k = 20) + s(decimal_year, k = 20)
    fit <- gam(formula, binomial(), data, knots = list(day_of_year = c(0, 365.25)), method = "REML")
    at <- data.frame(day_of_year = c(15, 135, 288, 135, 135), decimal_year = c(1950, 1950, 1950, 1905, 1995))
    7 * predict(fit, at, type = "response")
  }),
  owl_nests = list("glmmTMB", function() {
    formula <- SiblingNegotiation ~ FoodTreatment + SexParent + ArrivalTime + offset(logBroodSize) + (1 | Nest)
    fit <- glmmTMB(formula, data, family = nbinom2, ziformula = ~1, REML = TRUE)
    c(fixef(fit)$cond[-1], sqrt(VarCorr(fit)$cond$Nest[1]))
  }),
  levels_gaussian = list("glmmTMB", function() many_levels(gaussian())),
  levels_poisson = list("glmmTMB", function() many_levels(poisson())),
  varying = list("mixtools", function() {
    fit <- mixtools::regmixEM.loc(data$y, data$x, k = 2, kern.l = "Gaussian", kernl.h = 0.05)
    fit$lambda.x[, which.max(fit$beta[1, ])]
  }),
  lines = list("flexmix", function() {
    flexmix::stepFlexmix(y ~ x, data = data, k = 2, nrep = 10, verbose = FALSE)@logLik
  }),
  grouped_lines = list("flexmix", function() {
    flexmix::stepFlexmix(y ~ x | group, data = data, k = 2, nrep = 10, verbose = FALSE)@logLik
  }),
  grouped_counts = list("flexmix", function() {
    model <- FLXMRglm(family = "poisson")
    flexmix::stepFlexmix(y ~ x | group, data = data, k = 2, model = model, nrep = 10, verbose = FALSE)@logLik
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
