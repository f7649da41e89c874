! A twin experiment through PDAF. It prints the seconds of a cycle, and the error of the analysis
! over the second half of the cycles.
!
!   twin ring|plane SIDE CYCLES symmetric|cholesky|serial HALF_WIDTH FORGETTING DOMAIN_SIDE SEED
module callbacks
  use models
  use network
  implicit none
  ! The model's own state, the first guess, the latest analysis mean and the readings.
  real, allocatable :: x(:), guess(:), mean(:), y(:)

contains

  subroutine draw_members(filter, length, count, state, inverse, ensemble, status)
    integer, intent(in) :: filter, length, count
    real, intent(inout) :: state(length), inverse(count - 1, count - 1), ensemble(length, count)
    integer, intent(inout) :: status
    integer :: member
    do member = 1, count
      ensemble(:, member) = guess + first_guess_error()
    end do
  end subroutine

  ! PDAF calls this before an analysis too, with a negative step.
  subroutine keep_mean(step, length, count, own, readings, state, inverse, ensemble, status)
    integer, intent(in) :: step, length, count, own, readings, status
    real, intent(inout) :: state(length), inverse(count - 1, count - 1), ensemble(length, count)
    integer :: member
    if (step <= 0) return
    mean = 0
    do member = 1, count
      mean = mean + ensemble(:, member) / count
    end do
  end subroutine

  subroutine schedule(step, steps, finished, time)
    integer, intent(in) :: step
    integer, intent(out) :: steps, finished
    real, intent(out) :: time
    steps = 1
    finished = 0
    time = step
  end subroutine

  subroutine to_model(length, state)
    integer, intent(in) :: length
    real, intent(inout) :: state(length)
    x(:) = state
  end subroutine

  subroutine from_model(length, state)
    integer, intent(in) :: length
    real, intent(inout) :: state(length)
    state = x
  end subroutine

  subroutine count_readings(step, count)
    integer, intent(in) :: step
    integer, intent(out) :: count
    count = stations
  end subroutine

  subroutine predict(step, length, count, state, predicted)
    integer, intent(in) :: step, length, count
    real, intent(in) :: state(length)
    real, intent(out) :: predicted(count)
    call interpolated(state, predicted)
  end subroutine

  subroutine give_readings(step, count, values)
    integer, intent(in) :: step, count
    real, intent(out) :: values(count)
    values = y
  end subroutine

  subroutine give_variances(step, count, values)
    integer, intent(in) :: step, count
    real, intent(out) :: values(count)
    values = reading_sd**2
  end subroutine

  subroutine count_domains(step, count)
    integer, intent(in) :: step
    integer, intent(out) :: count
    count = size(domains)
  end subroutine

  subroutine count_local_values(step, d, count)
    integer, intent(in) :: step, d
    integer, intent(out) :: count
    count = size(domains(d)%values)
  end subroutine

  subroutine count_local_readings(d, step, all, count)
    integer, intent(in) :: d, step, all
    integer, intent(out) :: count
    count = size(domains(d)%stations)
  end subroutine

  subroutine gather_state(step, d, length, state, count, part)
    integer, intent(in) :: step, d, length, count
    real, intent(in) :: state(length)
    real, intent(out) :: part(count)
    part = state(domains(d)%values)
  end subroutine

  subroutine scatter_state(step, d, count, part, length, state)
    integer, intent(in) :: step, d, length, count
    real, intent(in) :: part(count)
    real, intent(inout) :: state(length)
    integer :: n
    do n = 1, count
      state(domains(d)%values(n)) = part(n)
    end do
  end subroutine

  subroutine gather_predicted(d, step, all, count, predicted, part)
    integer, intent(in) :: d, step, all, count
    real, intent(in) :: predicted(all)
    real, intent(out) :: part(count)
    part = predicted(domains(d)%stations)
  end subroutine

  subroutine give_local_readings(d, step, count, values)
    integer, intent(in) :: d, step, count
    real, intent(out) :: values(count)
    values = y(domains(d)%stations)
  end subroutine

  ! The tapered inverse of R times a matrix.
  subroutine weigh(d, step, count, rank, values, matrix, product)
    integer, intent(in) :: d, step, count, rank
    real, intent(in) :: values(count), matrix(count, rank)
    real, intent(out) :: product(count, rank)
    real :: precisions(count)
    integer :: column
    precisions = domains(d)%weights / reading_sd**2
    do column = 1, rank
      product(:, column) = precisions * matrix(:, column)
    end do
  end subroutine

  ! For the serial filter on a ring, where a station is a domain of one cell.
  subroutine taper_covariances(station, length, count, with_state, with_readings)
    integer, intent(in) :: station, length, count
    real, intent(inout) :: with_state(length), with_readings(count)
    real :: weights(length)
    weights = 0
    weights(domains(station)%stations) = domains(station)%weights
    with_state = weights * with_state
    with_readings = weights * with_readings
  end subroutine

  subroutine never()
    error stop 'PDAF asked for the variances that only adaptive forgetting needs'
  end subroutine
end module

program twin
  use mpi
  use PDAF
  use callbacks
  implicit none
  character(32) :: words(8)
  integer :: side, cycles, domain_side, seed, settings(7), n, member, steps, finished, status
  integer(8) :: begun, ended, rate, ticks
  real :: half_width, forgetting(1), time, errors
  real, allocatable :: truth(:)

  do n = 1, size(words)
    call get_command_argument(n, words(n))
  end do
  read (words(2:3), *) side, cycles
  read (words(5:8), *) half_width, forgetting, domain_side, seed
  call random_seed(size=steps)
  call random_seed(put=[(1000 * seed + 37 * n, n=1, steps)])
  call set_up(trim(words(1)), side)
  call place_stations()
  call cut_domains(domain_side, half_width)
  truth = spun_up()
  guess = truth
  if (ny > 1) guess = guess + first_guess_error()
  allocate (x, mean, mold=truth)
  allocate (y(stations))

  call MPI_Init(status)
  ! The sixth and seventh settings ask for a random rotation and for Cholesky's square root.
  settings = [size(truth), members, 0, 0, 0, 1, 1]
  call PDAF_init(merge(PDAF_DA_ENSRF, PDAF_DA_LESTKF, words(4) == 'serial'), merge(1, 0, words(4) == 'serial'), 0, &
                 settings, merge(7, 2, words(4) == 'cholesky'), forgetting, 1, &
                 MPI_COMM_WORLD, MPI_COMM_WORLD, MPI_COMM_WORLD, 1, 1, .true., draw_members, 0, status)
  ticks = 0
  errors = 0
  do n = 1, cycles
    call forecast(truth)
    call interpolated(truth, y)
    y = y + reading_sd * normals(stations)
    call system_clock(begun, rate)
    do member = 1, members
      call PDAF_get_state(steps, time, finished, schedule, to_model, keep_mean, status)
      call forecast(x)
      call hand_in()
      if (status /= 0) error stop 'PDAF reported a failure'
    end do
    call system_clock(ended)
    ticks = ticks + ended - begun
    if (n > cycles / 2) errors = errors + norm2(mean - truth) / sqrt(real(size(truth)))
  end do
  print '("result", 2es13.5)', real(ticks) / rate / cycles, errors / (cycles - cycles / 2)
  call MPI_Finalize(status)

contains

  ! The last member sets off the analysis.
  subroutine hand_in()
    if (words(4) == 'serial') then
      call PDAF_put_state_ensrf(from_model, count_readings, predict, give_readings, give_variances, &
                                taper_covariances, keep_mean, status)
    else
      call PDAF_put_state_lestkf(from_model, count_readings, predict, give_readings, give_local_readings, keep_mean, &
                                 weigh, count_domains, count_local_values, count_local_readings, gather_state, &
                                 scatter_state, gather_predicted, never, never, status)
    end if
  end subroutine
end program
