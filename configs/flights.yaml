# The demo: will a flight from New York arrive more than 15 minutes late?
# examples/flights_data.py writes the two tables. Paths start from this file's folder.
data: ../out/flights/train.csv
validation: ../out/flights/test.csv
target: arrival

categorical: [month, hour, carrier, origin, dest, tailnum]
drop:
  # These are known only once the flight has left, and would give the answer away.
  - dep_time
  - dep_delay
  - arr_time
  - arr_delay
  - air_time
  # These count only in crosses, or repeat what other columns say.
  - year
  - day
  - flight
  - minute
  - sched_dep_time
  - sched_arr_time
  - time_hour
  - distance
crosses:
  - carrier*flight
  - origin*dest
  - carrier*origin
  - carrier*dest
  - carrier*hour
  - carrier*month
  - dest*month
  - dest*hour
  - month*day
  - month*day*origin
  - month*day*hour
  - month*day*carrier
  - month*day*dest
  - month*day*origin*hour

loss: logistic
l2: 1e-4
# workers: auto  # one Ray worker on each node, with a thread on each of its cores

model: ../out/flights/flights.model
log_dir: ../out/flights/logs/default
