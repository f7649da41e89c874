! The stations, and the domains of the local analysis. All that depends on their places alone is
! worked out once, so that a cycle searches for nothing.
module network
  use models, only: nx, ny, fields
  implicit none
  private
  public :: place_stations, cut_domains, interpolated

  ! The state values in a domain, and the stations under its taper with their weights.
  type, public :: domain
    integer, allocatable :: values(:), stations(:)
    real, allocatable :: weights(:)
  end type

  type(domain), allocatable, public, protected :: domains(:)
  integer, public, protected :: stations
  real, allocatable :: places(:, :), shares(:, :)
  integer, allocatable :: corners(:, :)

contains

  integer function cell(i, j)
    integer, intent(in) :: i, j
    cell = 1 + modulo(i, nx) + nx * modulo(j, ny)
  end function

  ! One on every cell of a ring, or one at random for every ten cells of a plane.
  subroutine place_stations()
    integer :: n, i, j
    real :: a, b
    stations = merge(nx, nint(nx * ny / 10.), ny == 1)
    allocate (places(2, stations), shares(4, stations), corners(4, stations))
    call random_number(places)
    do n = 1, stations
      places(:, n) = merge([n - 1., 0.], places(:, n) * nx, ny == 1)
      i = int(places(1, n))
      j = int(places(2, n))
      a = places(1, n) - i
      b = places(2, n) - j
      corners(:, n) = [cell(i, j), cell(i + 1, j), cell(i, j + 1), cell(i + 1, j + 1)]
      shares(:, n) = [(1 - a) * (1 - b), a * (1 - b), (1 - a) * b, a * b]
    end do
  end subroutine

  ! The first field at each station.
  subroutine interpolated(x, found)
    real, intent(in) :: x(*)
    real, intent(out) :: found(stations)
    integer :: n
    if (ny == 1) then
      found = x(1:nx)
    else
      found = [(dot_product(shares(:, n), x(corners(:, n))), n=1, stations)]
    end if
  end subroutine

  ! Boxes of so many cells a side, each tapered from its centre.
  subroutine cut_domains(side, half_width)
    integer, intent(in) :: side
    real, intent(in) :: half_width
    integer :: across, height, d, i, j, f, n, first(2), reach
    integer, allocatable :: near(:)
    real, allocatable :: weights(:)
    across = nx / side
    height = min(side, ny)
    reach = min(ceiling(2 * half_width), (nx - side) / 2)
    allocate (domains(across * (ny / height)))
    do d = 1, size(domains)
      first = [mod(d - 1, across) * side, (d - 1) / across * height]
      domains(d)%values = [(((cell(first(1) + i, first(2) + j) + f * nx * ny, i=0, side - 1), j=0, height - 1), &
                           f=0, fields - 1)]
      if (ny == 1) then
        near = [(cell(first(1) + i, 0), i=-reach, side - 1 + reach)]
      else
        near = [(n, n=1, stations)]
      end if
      weights = [(taper(distance(places(:, near(n)), first + [side - 1, height - 1] / 2.) / half_width), n=1, size(near))]
      domains(d)%stations = pack(near, weights > 1e-3)
      domains(d)%weights = pack(weights, weights > 1e-3)
    end do
  end subroutine

  real function distance(a, b)
    real, intent(in) :: a(2), b(2)
    distance = norm2(min(abs(a - b), [nx, ny] - abs(a - b)))
  end function

  ! Gaspari and Cohn's (1999), of a distance in half-widths.
  real function taper(q)
    real, intent(in) :: q
    if (q < 1) then
      taper = 1 - 5 * q**2 / 3 + 5 * q**3 / 8 + q**4 / 2 - q**5 / 4
    else if (q < 2) then
      taper = 4 - 5 * q + 5 * q**2 / 3 + 5 * q**3 / 8 - q**4 / 2 + q**5 / 12 - 2 / (3 * q)
    else
      taper = 0
    end if
  end function
end module
