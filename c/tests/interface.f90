! The Fortran module: the order of dimensions, both kinds of real, sections, texts and refusals.

program interface
    use iso_fortran_env, only: real32, real64
    use unifilter
    implicit none
    integer, parameter :: members = 6
    real(real64), allocatable, target :: heat(:, :, :)
    real(real32), target :: rate(members)
    real(real64) :: read(members), expected, places(2, 2)
    character(20) :: padded = 'heat'
    type(analysis) :: da
    integer :: i, j, m, stat

    allocate (heat(0:3, 2, members))
    heat(:, :, :) = reshape([(((sin(1d0 + m * (i + 4.3d0 * j)), i = 0, 3), j = 1, 2), m = 1, members)], shape(heat))
    rate = [(cos(3.0 * m), m = 1, members)]
    call da%variable(padded, 'x, y, member', heat)
    call da%variable('rate', 'member', rate)
    call da%coordinate('x', 'x', [10.0, 20.0, 30.0, 40.0])
    call da%coordinate('y', 'y', [5d0, 7d0])
    call da%attribute('x', 'units', 'm')
    call da%set('filter.localization', 'none')
    call da%set('filter.inflation', '   1')

    call da%variable('part', 'member', heat(0, 1, :), stat)
    call require(stat == unifilter_bad_input .and. index(da%error(), 'not contiguous') > 0, 'a section is refused')
    call da%readings('heat', [1.0, 2.0, 3.0], [1.0, 1.0], stat)
    call require(stat == unifilter_bad_input .and. index(da%error(), 'sd each') > 0, 'too few sds are refused')
    call da%analyse('none.csv', stat)
    call require(stat == unifilter_bad_input .and. index(da%error(), 'none.csv') > 0, 'a lost file is named')

    ! One reading is of heat(2, 2, :), and the other is outside.
    read = heat(2, 2, :)
    expected = mean(read) + (0.4d0 - mean(read)) / (1 + 0.25d0 * (members - 1) / sum((read - mean(read))**2))
    places = reshape([30, 7, 90, 7], [2, 2])
    call da%readings(padded, [0.4d0, 0d0], sd=0.5d0)
    call da%column('x', places(1, :))
    call da%column('y', 7.0)
    call da%analyse(stat=stat)
    call require(stat == unifilter_ok .and. len(da%error()) == 0, 'the analysis succeeds')
    call require(abs(mean(heat(2, 2, :)) - expected) < 1d-12, 'it is the Kalman filter')
    call require(index(da%summary(), '"readings":2,"used":1,') > 0, 'the summary counts the readings')
    call require(index(da%warnings(), 'outside') > 0, 'a warning tells of the other')
    call require(index(da%table(), 'outside') > 0, 'the table gives its reason')
    call da%resume(da%summary())
    call da%free()
    call require(len(da%summary()) == 0, 'nothing is left')
    deallocate (heat)
    print '(a)', 'The Fortran module passes.'

contains

    subroutine require(holds, what)
        logical, intent(in) :: holds
        character(*), intent(in) :: what
        if (.not. holds) error stop 'it is not so that ' // what // ': ' // da%error()
    end subroutine

    real(real64) function mean(values)
        real(real64), intent(in) :: values(:)
        mean = sum(values) / size(values)
    end function

end program
