! Lorenz-96 on a ring, with the members shared out among the ranks of MPI. Readings of every second site correct the
! state, and teach the members the forcing. The lines that this adds to the model end with `!+`.

program lorenz96
    use mpi_f08
    use unifilter, only: analysis                                                                               !+
    implicit none
    integer, parameter :: sites = 40, members = 16, cycles = 100, spin_up = 50
    real, parameter :: true_forcing = 8, noise = 0.5
    real, target :: x(sites, members), forcing(members)
    real :: free(sites, members), free_forcing(members), truth(sites), errors(3)
    real :: places(sites / 2), measured(sites / 2)                                                              !+
    type(analysis) :: da                                                                                        !+
    integer :: rank, ranks, own, first, n, m, seed = 1

    call MPI_Init()
    call MPI_Comm_rank(MPI_COMM_WORLD, rank)
    call MPI_Comm_size(MPI_COMM_WORLD, ranks)
    if (mod(members, ranks) /= 0) error stop 'the ranks must divide the members'
    own = members / ranks
    first = rank * own + 1

    truth = climate(true_forcing)
    do m = 1, members
        forcing(m) = 6 + 1.5 * normal()
        x(:, m) = climate(forcing(m))
    end do
    free = x
    free_forcing = forcing
    errors = 0

    places = [(2 * n, n = 1, sites / 2)]                                                                        !+
    call da%variable('x', 'site, member', x)                                                                    !+
    call da%variable('forcing', 'member', forcing)                                                              !+
    call da%coordinate('site', 'site', [(real(n), n = 1, sites)])                                               !+

    do n = 1, cycles
        call advance(truth, true_forcing)
        do m = first, first + own - 1
            call advance(x(:, m), forcing(m))
            call advance(free(:, m), free_forcing(m))
        end do
        call share(free)

        call share(x)                                                                                           !+
        if (rank == 0) then                                                                                     !+
            measured = [(truth(2 * m) + noise * normal(), m = 1, sites / 2)]                                    !+
            call da%readings('x', measured, sd=noise)                                                           !+
            call da%column('site', places)                                                                      !+
            call da%analyse()                                                                                   !+
        end if                                                                                                  !+
        call MPI_Bcast(x, size(x), MPI_REAL, 0, MPI_COMM_WORLD)                                                 !+
        call MPI_Bcast(forcing, members, MPI_REAL, 0, MPI_COMM_WORLD)                                           !+

        if (n > spin_up) errors = errors + [squared_error(free), squared_error(x), variance(x)] / (cycles - spin_up)
    end do
    call da%free()                                                                                              !+
    call MPI_Finalize()

    if (rank == 0) then
        errors = sqrt(errors)
        print '(a, f5.2)', 'error of the free run    ', errors(1)
        print '(a, f5.2, a, f5.2)', 'error with the readings  ', errors(2), ', spread', errors(3)
        print '(a, f5.2, a, f5.2)', 'forcing                  ', sum(forcing) / members, ', truly ', true_forcing
        if (.not. errors(2) < min(noise, errors(1) / 5)) error stop 'the analysis is no better than its readings'
        if (.not. abs(sum(forcing) / members - true_forcing) < 1) error stop 'the forcing was not learned'
    end if

contains

    ! One step of the fourth-order Runge-Kutta method.
    subroutine advance(u, f)
        real, intent(inout) :: u(sites)
        real, intent(in) :: f
        real, parameter :: dt = 0.05
        real, dimension(sites) :: k1, k2, k3, k4
        k1 = rate(u, f)
        k2 = rate(u + dt / 2 * k1, f)
        k3 = rate(u + dt / 2 * k2, f)
        k4 = rate(u + dt * k3, f)
        u = u + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    end subroutine

    function rate(u, f)
        real, intent(in) :: u(sites), f
        real :: rate(sites)
        rate = (cshift(u, 1) - cshift(u, -2)) * cshift(u, -1) - u + f
    end function

    ! A state on the attractor.
    function climate(f) result(u)
        real, intent(in) :: f
        real :: u(sites)
        integer :: i
        u = [(f + normal(), i = 1, sites)]
        do i = 1, 200
            call advance(u, f)
        end do
    end function

    ! Gives every rank the members that the others have advanced.
    subroutine share(u)
        real, intent(inout) :: u(sites, members)
        call MPI_Allgather(MPI_IN_PLACE, 0, MPI_REAL, u, sites * own, MPI_REAL, MPI_COMM_WORLD)
    end subroutine

    real function squared_error(u)
        real, intent(in) :: u(sites, members)
        squared_error = sum((sum(u, 2) / members - truth)**2) / sites
    end function

    real function variance(u)
        real, intent(in) :: u(sites, members)
        variance = sum((u - spread(sum(u, 2) / members, 2, members))**2) / (sites * (members - 1))
    end function

    ! Nearly normal: twelve draws of Park and Miller's generator, so that every compiler has the same numbers.
    real function normal()
        use iso_fortran_env, only: int64
        integer :: i
        normal = -6
        do i = 1, 12
            seed = int(mod(48271_int64 * seed, 2147483647_int64))
            normal = normal + real(seed) / 2147483648.0
        end do
    end function

end program
