! unifilter's analysis of an ensemble in your own arrays. docs/coupling.md is the manual.
!
! Dimensions are named in Fortran's order, and blanks at the end of a text are dropped. A call that fails stops the
! program with its message, unless it is given `stat`, which then gets one of the statuses of unifilter.h.

module unifilter
    use, intrinsic :: iso_c_binding
    use, intrinsic :: iso_fortran_env, only: error_unit
    implicit none
    private

    integer, parameter, public :: unifilter_ok = 0, unifilter_failed = 1, unifilter_bad_input = 2, unifilter_bug = 3

    ! An ensemble, its keys, its next readings, and what its analyses have learned. Copies share all of those.
    type, public :: analysis
        private
        type(c_ptr) :: handle = c_null_ptr
        character(:), allocatable :: message
    contains
        generic :: variable => variable_32, variable_64
        generic :: coordinate => coordinate_32, coordinate_64
        generic :: readings => readings_32, readings_64
        generic :: column => column_32, column_64
        procedure :: attribute, set, analyse, resume, summary, warnings, table, error, free
        procedure, private :: variable_32, variable_64, coordinate_32, coordinate_64
        procedure, private :: readings_32, readings_64, column_32, column_64
    end type

    ! Each is spelled out, since gfortran 12 miscompiles calls that go by an abstract interface.
    interface
        integer(c_int) function unifilter_variable_f32(handle, name, dimensions, rank, shape, values) bind(c)
            import
            type(c_ptr), value :: handle, values
            character(kind=c_char), intent(in) :: name(*), dimensions(*)
            integer(c_int), value :: rank
            integer(c_int64_t), intent(in) :: shape(*)
        end function

        integer(c_int) function unifilter_variable_f64(handle, name, dimensions, rank, shape, values) bind(c)
            import
            type(c_ptr), value :: handle, values
            character(kind=c_char), intent(in) :: name(*), dimensions(*)
            integer(c_int), value :: rank
            integer(c_int64_t), intent(in) :: shape(*)
        end function

        integer(c_int) function unifilter_coordinate(handle, name, dimensions, rank, shape, values) bind(c)
            import
            type(c_ptr), value :: handle, values
            character(kind=c_char), intent(in) :: name(*), dimensions(*)
            integer(c_int), value :: rank
            integer(c_int64_t), intent(in) :: shape(*)
        end function

        integer(c_int) function unifilter_readings(handle, name, count, values) bind(c)
            import
            type(c_ptr), value :: handle
            character(kind=c_char), intent(in) :: name(*)
            integer(c_int64_t), value :: count
            real(c_double), intent(in) :: values(*)
        end function

        integer(c_int) function unifilter_column(handle, name, count, values) bind(c)
            import
            type(c_ptr), value :: handle
            character(kind=c_char), intent(in) :: name(*)
            integer(c_int64_t), value :: count
            real(c_double), intent(in) :: values(*)
        end function

        integer(c_int) function unifilter_analyse_file(handle, text) bind(c)
            import
            type(c_ptr), value :: handle
            character(kind=c_char), intent(in) :: text(*)
        end function

        integer(c_int) function unifilter_resume(handle, text) bind(c)
            import
            type(c_ptr), value :: handle
            character(kind=c_char), intent(in) :: text(*)
        end function

        type(c_ptr) function unifilter_summary(handle) bind(c)
            import
            type(c_ptr), value :: handle
        end function

        type(c_ptr) function unifilter_warnings(handle) bind(c)
            import
            type(c_ptr), value :: handle
        end function

        type(c_ptr) function unifilter_table(handle) bind(c)
            import
            type(c_ptr), value :: handle
        end function

        type(c_ptr) function unifilter_error(handle) bind(c)
            import
            type(c_ptr), value :: handle
        end function

        type(c_ptr) function unifilter_new() bind(c)
            import
        end function

        subroutine unifilter_free(handle) bind(c)
            import
            type(c_ptr), value :: handle
        end subroutine

        integer(c_int) function unifilter_attribute(handle, variable, name, text) bind(c)
            import
            type(c_ptr), value :: handle
            character(kind=c_char), intent(in) :: variable(*), name(*), text(*)
        end function

        integer(c_int) function unifilter_set(handle, key, value) bind(c)
            import
            type(c_ptr), value :: handle
            character(kind=c_char), intent(in) :: key(*), value(*)
        end function

        integer(c_int) function unifilter_analyse(handle) bind(c)
            import
            type(c_ptr), value :: handle
        end function

        integer(c_size_t) function strlen(text) bind(c)
            import
            type(c_ptr), value :: text
        end function
    end interface

contains

    ! Lends a variable of all the members, which every analysis updates in place. It must be a contiguous `target`.
    subroutine variable_32(self, name, dimensions, values, stat)
        class(analysis), intent(inout) :: self
        character(*), intent(in) :: name, dimensions
        real(c_float), pointer, intent(in) :: values(..)
        integer, intent(out), optional :: stat
        if (.not. associated(values)) then
            call refuse(self, name, 'it is not allocated', stat)
        else if (.not. is_contiguous(values)) then
            call refuse(self, name, 'its values are not contiguous', stat)
        else
            call add(self, 'f32', name, dimensions, shape(values, c_int64_t), c_loc(values), stat)
        end if
    end subroutine

    subroutine variable_64(self, name, dimensions, values, stat)
        class(analysis), intent(inout) :: self
        character(*), intent(in) :: name, dimensions
        real(c_double), pointer, intent(in) :: values(..)
        integer, intent(out), optional :: stat
        if (.not. associated(values)) then
            call refuse(self, name, 'it is not allocated', stat)
        else if (.not. is_contiguous(values)) then
            call refuse(self, name, 'its values are not contiguous', stat)
        else
            call add(self, 'f64', name, dimensions, shape(values, c_int64_t), c_loc(values), stat)
        end if
    end subroutine

    ! Copies a coordinate. A dimension without one counts from 0.
    subroutine coordinate_32(self, name, dimensions, values, stat)
        class(analysis), intent(inout) :: self
        character(*), intent(in) :: name, dimensions
        real(c_float), contiguous, intent(in) :: values(..)
        integer, intent(out), optional :: stat
        real(c_double), allocatable, target :: copy(:)
        allocate (copy, source=flat_32(values))
        call add(self, 'coordinate', name, dimensions, shape(values, c_int64_t), c_loc(copy), stat)
    end subroutine

    subroutine coordinate_64(self, name, dimensions, values, stat)
        class(analysis), intent(inout) :: self
        character(*), intent(in) :: name, dimensions
        real(c_double), contiguous, intent(in) :: values(..)
        integer, intent(out), optional :: stat
        real(c_double), allocatable, target :: copy(:)
        allocate (copy, source=flat_64(values))
        call add(self, 'coordinate', name, dimensions, shape(values, c_int64_t), c_loc(copy), stat)
    end subroutine

    subroutine attribute(self, variable, name, text, stat)
        class(analysis), intent(inout) :: self
        character(*), intent(in) :: variable, name, text
        integer, intent(out), optional :: stat
        call check(self, unifilter_attribute(opened(self), c(variable), c(name), c(text)), stat)
    end subroutine

    subroutine set(self, key, value, stat)
        class(analysis), intent(inout) :: self
        character(*), intent(in) :: key, value
        integer, intent(out), optional :: stat
        call check(self, unifilter_set(opened(self), c(key), c(adjustl(value))), stat)
    end subroutine

    ! Adds readings of a variable or an expression for the next analysis, with an `sd` each or one for all.
    subroutine readings_32(self, variable, values, sd, stat)
        class(analysis), intent(inout) :: self
        character(*), intent(in) :: variable
        real(c_float), contiguous, intent(in) :: values(..), sd(..)
        integer, intent(out), optional :: stat
        call add_readings(self, variable, flat_32(values), flat_32(sd), stat)
    end subroutine

    subroutine readings_64(self, variable, values, sd, stat)
        class(analysis), intent(inout) :: self
        character(*), intent(in) :: variable
        real(c_double), contiguous, intent(in) :: values(..), sd(..)
        integer, intent(out), optional :: stat
        call add_readings(self, variable, flat_64(values), flat_64(sd), stat)
    end subroutine

    ! Gives the readings that were added last a coordinate: one each, or one for all.
    subroutine column_32(self, name, values, stat)
        class(analysis), intent(inout) :: self
        character(*), intent(in) :: name
        real(c_float), contiguous, intent(in) :: values(..)
        integer, intent(out), optional :: stat
        call check(self, unifilter_column(opened(self), c(name), size(values, kind=c_int64_t), flat_32(values)), stat)
    end subroutine

    subroutine column_64(self, name, values, stat)
        class(analysis), intent(inout) :: self
        character(*), intent(in) :: name
        real(c_double), contiguous, intent(in) :: values(..)
        integer, intent(out), optional :: stat
        call check(self, unifilter_column(opened(self), c(name), size(values, kind=c_int64_t), flat_64(values)), stat)
    end subroutine

    ! Updates the members by the readings that were added, or by those in a `file`.
    subroutine analyse(self, file, stat)
        use, intrinsic :: ieee_exceptions
        class(analysis), intent(inout) :: self
        character(*), intent(in), optional :: file
        integer, intent(out), optional :: stat
        type(ieee_status_type) :: callers
        integer(c_int) :: status
        integer :: n
        ! The analysis works with NaN and infinity, which a model may be compiled to trap.
        call ieee_get_status(callers)
        do n = 1, size(ieee_all)
            if (ieee_support_halting(ieee_all(n))) call ieee_set_halting_mode(ieee_all(n), .false.)
        end do
        if (present(file)) then
            status = unifilter_analyse_file(opened(self), c(file))
        else
            status = unifilter_analyse(opened(self))
        end if
        call ieee_set_status(callers)
        call check(self, status, stat)
    end subroutine

    ! Goes on from what an earlier run learned, given the text of its last summary.
    subroutine resume(self, summary, stat)
        class(analysis), intent(inout) :: self
        character(*), intent(in) :: summary
        integer, intent(out), optional :: stat
        call check(self, unifilter_resume(opened(self), c(summary)), stat)
    end subroutine

    ! Of the last analysis, as JSON.
    function summary(self) result(text)
        class(analysis), intent(in) :: self
        character(:), allocatable :: text
        call copy_text(unifilter_summary(self%handle), text)
    end function

    ! Of the last analysis, a line each.
    function warnings(self) result(text)
        class(analysis), intent(in) :: self
        character(:), allocatable :: text
        call copy_text(unifilter_warnings(self%handle), text)
    end function

    ! The readings of the last analysis, as `readings.csv` has them.
    function table(self) result(text)
        class(analysis), intent(in) :: self
        character(:), allocatable :: text
        call copy_text(unifilter_table(self%handle), text)
    end function

    ! Why the last call failed, or nothing.
    function error(self) result(text)
        class(analysis), intent(in) :: self
        character(:), allocatable :: text
        text = ''
        if (allocated(self%message)) text = self%message
    end function

    ! Forgets everything. The members' arrays stay yours.
    subroutine free(self)
        class(analysis), intent(inout) :: self
        call unifilter_free(self%handle)
        self%handle = c_null_ptr
    end subroutine

    type(c_ptr) function opened(self)
        class(analysis), intent(inout) :: self
        if (.not. c_associated(self%handle)) self%handle = unifilter_new()
        opened = self%handle
    end function

    subroutine add(self, what, name, dimensions, lengths, values, stat)
        class(analysis), intent(inout) :: self
        character(*), intent(in) :: what, name, dimensions
        integer(c_int64_t), intent(in) :: lengths(:)
        type(c_ptr), intent(in) :: values
        integer, intent(out), optional :: stat
        character(:), allocatable :: names, rest
        integer(c_int64_t) :: extents(size(lengths))
        integer(c_int) :: rank, status
        integer :: cut
        ! C has the dimensions the other way round.
        names = ''
        rest = trim(dimensions)
        do while (len(rest) > 0)
            cut = scan(rest, ', ', back=.true.)
            names = names // rest(cut + 1:) // ','
            rest = rest(:cut - 1)
        end do
        rank = size(lengths, kind=c_int)
        extents = lengths(rank:1:-1)
        select case (what)
        case ('f32')
            status = unifilter_variable_f32(opened(self), c(name), c(names), rank, extents, values)
        case ('f64')
            status = unifilter_variable_f64(opened(self), c(name), c(names), rank, extents, values)
        case default
            status = unifilter_coordinate(opened(self), c(name), c(names), rank, extents, values)
        end select
        call check(self, status, stat)
    end subroutine

    subroutine add_readings(self, variable, values, sd, stat)
        class(analysis), intent(inout) :: self
        character(*), intent(in) :: variable
        real(c_double), intent(in) :: values(:), sd(:)
        integer, intent(out), optional :: stat
        integer(c_int) :: status
        if (size(sd) /= 1 .and. size(sd) /= size(values)) then
            call refuse(self, variable, 'give its readings an sd each, or one for all', stat)
            return
        end if
        status = unifilter_readings(opened(self), c(variable), size(values, kind=c_int64_t), values)
        if (status == unifilter_ok) status = unifilter_column(self%handle, c('sd'), size(sd, kind=c_int64_t), sd)
        call check(self, status, stat)
    end subroutine

    subroutine check(self, status, stat)
        class(analysis), intent(inout) :: self
        integer(c_int), intent(in) :: status
        integer, intent(out), optional :: stat
        call copy_text(unifilter_error(self%handle), self%message)
        call report(self, int(status), stat)
    end subroutine

    subroutine refuse(self, name, why, stat)
        class(analysis), intent(inout) :: self
        character(*), intent(in) :: name, why
        integer, intent(out), optional :: stat
        self%message = 'cannot add `' // trim(name) // '`: ' // why
        call report(self, unifilter_bad_input, stat)
    end subroutine

    subroutine report(self, status, stat)
        class(analysis), intent(in) :: self
        integer, intent(in) :: status
        integer, intent(out), optional :: stat
        if (present(stat)) then
            stat = status
        else if (status /= unifilter_ok) then
            write (error_unit, '(a)') 'unifilter: ' // self%message
            error stop 1
        end if
    end subroutine

    function flat_32(values) result(doubles)
        real(c_float), contiguous, target, intent(in) :: values(..)
        real(c_double), allocatable :: doubles(:)
        real(c_float), pointer :: row(:)
        allocate (doubles(size(values)))
        if (size(values) == 0) return
        call c_f_pointer(c_loc(values), row, [size(values)])
        doubles(:) = row
    end function

    function flat_64(values) result(doubles)
        real(c_double), contiguous, target, intent(in) :: values(..)
        real(c_double), allocatable :: doubles(:)
        real(c_double), pointer :: row(:)
        allocate (doubles(size(values)))
        if (size(values) == 0) return
        call c_f_pointer(c_loc(values), row, [size(values)])
        doubles(:) = row
    end function

    pure function c(text)
        character(*), intent(in) :: text
        character(len_trim(text) + 1, c_char) :: c
        c = trim(text) // c_null_char
    end function

    subroutine copy_text(from, text)
        type(c_ptr), intent(in) :: from
        character(:), allocatable, intent(out) :: text
        character(kind=c_char), pointer :: letters(:)
        integer(c_size_t) :: n
        call c_f_pointer(from, letters, [strlen(from)])
        allocate (character(size(letters, kind=c_size_t)) :: text)
        do n = 1, size(letters, kind=c_size_t)
            text(n:n) = letters(n)
        end do
    end subroutine

end module
