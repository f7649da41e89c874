//! Checks what can be checked of C's pointers and sizes.

use std::ffi::{CStr, c_char, c_int};
use std::ptr::NonNull;

use unifilter::{Error, Result};

/// The pointer must be null, or to text that ends with a zero and outlives its use.
pub unsafe fn text<'a>(pointer: *const c_char, what: &str) -> Result<&'a str> {
    if pointer.is_null() {
        return Err(Error::Input(format!("{what} is a null pointer")));
    }
    unsafe { CStr::from_ptr(pointer) }.to_str().map_err(|_| Error::Input(format!("{what} is not UTF-8")))
}

/// What a slice of so many values needs: a pointer that is aligned and not null, and a size that memory could have.
pub fn span<T>(pointer: *mut T, count: i64, what: &str) -> Result<NonNull<[T]>> {
    let count = usize::try_from(count).ok().filter(|&count| count <= isize::MAX as usize / size_of::<T>());
    let why = match (NonNull::new(pointer), count) {
        (_, None) => "have a count that is negative, or too large",
        (_, Some(0)) => return Ok(NonNull::slice_from_raw_parts(NonNull::dangling(), 0)),
        (None, _) => "are a null pointer",
        (Some(first), _) if !first.is_aligned() => "are not aligned as their type needs",
        (Some(first), Some(count)) => return Ok(NonNull::slice_from_raw_parts(first, count)),
    };
    Err(Error::Input(format!("{what} {why}")))
}

/// The pointer must be null, or to so many numbers that outlive their use.
pub unsafe fn numbers<'a, T>(pointer: *const T, count: i64, what: &str) -> Result<&'a [T]> {
    span(pointer.cast_mut(), count, what).map(|span| unsafe { span.as_ref() })
}

/// Each one's name and length. The pointers must be as [`text`] and [`numbers`] need them.
pub unsafe fn dimensions(names: *const c_char, rank: c_int, shape: *const i64) -> Result<Vec<(String, usize)>> {
    let list = unsafe { text(names, "the list of dimensions")? };
    let names: Vec<&str> = list.split([',', ' ']).filter(|name| !name.is_empty()).collect();
    if usize::try_from(rank) != Ok(names.len()) {
        return Err(Error::Input(format!("it has {rank} dimensions, and the list names {}", names.len())));
    }
    let dimension = |(name, &length): (&str, &i64)| match usize::try_from(length) {
        Ok(length @ 1..) => Ok((name.into(), length)),
        _ => Err(Error::Input(format!("the dimension `{name}` has the length {length}, and needs at least 1"))),
    };
    names.into_iter().zip(unsafe { numbers(shape, rank.into(), "the lengths")? }).map(dimension).collect()
}
