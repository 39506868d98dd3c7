# Writes workspace.RData, for test_other_programs.py. It needs the packages bit64, haven and survival.
trial <- data.frame(count = c(1L, NA, 3L), day = as.Date(c("2020-01-01", NA, "9999-12-31")))
trial$wait <- as.difftime(c(90L, NA, 1L), units = "mins")
trial$big <- bit64::as.integer64(c("-7", NA, "9007199254740993"))
trial$answer <- haven::labelled(c(1, 0, haven::tagged_na("a")), c(Responder = 1, Stable = 0, Refused = haven::tagged_na("a")))
trial$age <- haven::labelled_spss(c(61, 999, -3), c(Unknown = 999), na_values = 999, na_range = c(-9, -1))
trial$scaled <- scale(1:3)
trial$y <- survival::Surv(1:3, c(1, 0, 1))
trial$seen <- survival::Surv(c(1, NA, 2), c(2, 3, NA), type = "interval2")
trial$items <- list(1, "a", NULL)
helper <- function(x) x + 1
save(helper, trial, file = "workspace.RData")
