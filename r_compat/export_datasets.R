# Write the spData sets (CC0) that spfuse.datasets ships. Run from the repository's root:
#   Rscript r_compat/export_datasets.R
suppressPackageStartupMessages({
  library(sp)
  library(spData)
})

write_table <- function(table, name) {
  path <- file.path("spfuse", "datasets", "data", paste0(name, ".csv.gz"))
  write.csv(table, gzfile(path, compression = 9), row.names = FALSE)
}

# An nb object lists each link from both ends, and gives an island the single neighbour 0.
edge_table <- function(nb, ids) {
  from <- rep(seq_along(nb), lengths(nb))
  to <- unlist(nb)
  data.frame(a = ids[from[from < to]], b = ids[to[from < to]])
}

data(elect80)
turnout <- with(as.data.frame(elect80), data.frame(
  fips = as.character(FIPS), lon = long, lat = lat, turnout = pc_turnout, college = pc_college,
  homeowners = pc_homeownership, income = pc_income
))
write_table(turnout, "us_turnout")
write_table(edge_table(e80_queen, turnout$fips), "us_turnout_edges")

data(house)
houses <- with(as.data.frame(house), data.frame(
  price, TLA, age, lotsize, rooms, beds, syear, wall, stories, garage, east = long, north = lat
))
write_table(houses, "lucas_houses")

data(nc.sids)
stopifnot(all(attr(ncCR85.nb, "region.id") == nc.sids$CNTY.ID))
counts <- c("BIR74", "SID74", "NWBIR74", "BIR79", "SID79", "NWBIR79")
sids <- data.frame(county = rownames(nc.sids), nc.sids[c("lon", "lat", counts)])
write_table(sids, "nc_sids")
write_table(edge_table(ncCR85.nb, sids$county), "nc_sids_edges")
