# Writes the R files in this folder: Rscript make.R
visits <- data.frame(
  id = c(1L, 1L, 2L),
  date = as.Date(c("2019-01-05", NA, "1965-11-23")),
  state = c("Well", "Mild disease", NA),
  bmi = c(23.1, NA, 31.25),
  site = factor(c("Z\u00fcrich", "Lyon ", "Lyon"), levels = c("Z\u00fcrich", "Lyon", "Lyon ")),
  seen = as.POSIXct(c("2019-01-05 12:00", NA, "2020-01-01 06:00"), tz = "UTC"),
  smoker = c(TRUE, NA, FALSE),
  visits = c(2L, NA, 1L)
)
write.table(visits[c("id", "state", "bmi")], "write_table.txt")
class(visits) <- c("tbl_df", "tbl", "data.frame")
saveRDS(visits, "visits.rds")
sites <- data.frame(n = 1:2)
note <- "not a data frame"
save(visits, sites, note, file = "two.RData")
