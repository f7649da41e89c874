! The two problems, as the examples lorenz96-sakov and ginzburg-landau state them.
! A state has its fields one after another, each on a periodic grid whose first index runs fastest.
module models
  implicit none
  private
  public :: set_up, spun_up, first_guess_error, forecast, normals

  integer, public, protected :: nx, ny, fields, members
  real, public, protected :: reading_sd
  ! A Runge-Kutta stage with a ghost cell or two at each edge, the next one, and the sum of the slopes.
  real, allocatable :: stage(:, :, :), following(:, :, :), total(:, :, :)

contains

  subroutine set_up(problem, side)
    character(*), intent(in) :: problem
    integer, intent(in) :: side
    nx = side
    if (problem == 'ring') then
      ny = 1
      fields = 1
      members = 20
      reading_sd = 1
    else
      ny = side
      fields = 2
      members = 32
      reading_sd = 0.1
    end if
    allocate (stage(-1:nx + 1, 0:ny + 1, fields), following(-1:nx + 1, 0:ny + 1, fields), total(nx, ny, fields))
  end subroutine

  function normals(count) result(z)
    integer, intent(in) :: count
    real :: z(count), turn(count)
    call random_number(z)
    call random_number(turn)
    z = sqrt(-2 * log(1 - z)) * sin(2 * acos(-1.) * turn)
  end function

  ! A state on the attractor.
  function spun_up() result(x)
    real :: x(nx * ny * fields)
    integer :: n
    x = merge(3., 0.1, ny == 1) * normals(size(x))
    do n = 1, 200
      call forecast(x)
    end do
  end function

  ! On the plane it has the correlation exp(-r^2 / 8).
  function first_guess_error() result(error)
    real :: error(nx * ny * fields), white(nx, ny, fields), smooth(nx, ny, fields), weights(-6:6)
    integer :: axis, r
    error = normals(size(error))
    if (ny == 1) then
      error = 0.1 * error
      return
    end if
    weights = [(exp(-r**2 / 4.), r=-6, 6)]
    smooth = reshape(error, shape(smooth))
    do axis = 1, 2
      white = smooth
      smooth = 0
      do r = -6, 6
        smooth = smooth + weights(r) / norm2(weights) * cshift(white, r, axis)
      end do
    end do
    error = 0.3 * reshape(smooth, shape(error))
  end function

  ! From one time of readings to the next.
  subroutine forecast(x)
    real, intent(inout) :: x(nx, ny, fields)
    real, parameter :: dt = 0.05
    integer :: step
    do step = 1, merge(1, 10, ny == 1)
      stage(1:nx, 1:ny, :) = x
      total = 0
      call take_stage(x, stage, following, dt / 2, dt / 6)
      call take_stage(x, following, stage, dt / 2, dt / 3)
      call take_stage(x, stage, following, dt, dt / 3)
      call take_stage(x, following, stage, 0., dt / 6)
      x = x + total
    end do
  end subroutine

  ! With the slope k at w: total gains weight * k, and next is x + reach * k.
  subroutine take_stage(x, w, next, reach, weight)
    real, intent(in) :: x(nx, ny, fields), reach, weight
    real, intent(inout) :: w(-1:nx + 1, 0:ny + 1, fields), next(-1:nx + 1, 0:ny + 1, fields)
    real, parameter :: b = 2, c = -1
    real :: u, v, du, dv, lap_u, lap_v
    integer :: i, j
    w(-1:0, 1:ny, :) = w(nx - 1:nx, 1:ny, :)
    w(nx + 1, 1:ny, :) = w(1, 1:ny, :)
    if (ny == 1) then
      do i = 1, nx
        du = (w(i + 1, 1, 1) - w(i - 2, 1, 1)) * w(i - 1, 1, 1) - w(i, 1, 1) + 8
        total(i, 1, 1) = total(i, 1, 1) + weight * du
        next(i, 1, 1) = x(i, 1, 1) + reach * du
      end do
      return
    end if
    w(:, 0, :) = w(:, ny, :)
    w(:, ny + 1, :) = w(:, 1, :)
    do j = 1, ny
      !GCC$ ivdep
      do i = 1, nx
        u = w(i, j, 1)
        v = w(i, j, 2)
        lap_u = w(i + 1, j, 1) + w(i - 1, j, 1) + w(i, j + 1, 1) + w(i, j - 1, 1) - 4 * u
        lap_v = w(i + 1, j, 2) + w(i - 1, j, 2) + w(i, j + 1, 2) + w(i, j - 1, 2) - 4 * v
        du = u + lap_u - b * lap_v - (u**2 + v**2) * (u - c * v)
        dv = v + lap_v + b * lap_u - (u**2 + v**2) * (v + c * u)
        total(i, j, 1) = total(i, j, 1) + weight * du
        total(i, j, 2) = total(i, j, 2) + weight * dv
        next(i, j, 1) = x(i, j, 1) + reach * du
        next(i, j, 2) = x(i, j, 2) + reach * dv
      end do
    end do
  end subroutine
end module
