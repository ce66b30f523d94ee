# Which columns matter? The group lasso keeps or drops each column as a whole.
# After `make demo`:  raysolve train configs/flights-columns.yaml
#                     raysolve inspect out/flights/columns.model
data: ../out/flights/train.csv
validation_fraction: 0.1
target: arrival

categorical: [month, day, hour, minute, carrier, origin, dest]
drop: [dep_time, dep_delay, arr_time, arr_delay, air_time,  # known only after departure
       year, flight, tailnum, sched_dep_time, sched_arr_time, time_hour, distance]

groups: columns
group_penalty: 5e-3

model: ../out/flights/columns.model
log_dir: ../out/flights/columns-logs
