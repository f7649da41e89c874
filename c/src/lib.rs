//! The functions of `include/unifilter.h`, which describes them. Each checks its [`arguments`] and calls a [`Session`].
//!
//! Their safety rests on the header's terms: a pointer is null or points to what the header says, and a handle has one
//! user at a time.

#![allow(clippy::missing_safety_doc, reason = "the header states the terms once")]

mod arguments;
mod arrays;
mod readings;
mod session;

use std::ffi::{CString, c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};

use arguments::{dimensions, numbers, span, text};
use arrays::Values;
use session::{Results, Session};
use unifilter::{Error, ReadingTable, Result};

const OK: c_int = 0;
const FAILED: c_int = 1;
const BAD_INPUT: c_int = 2;
const BUG: c_int = 3;

#[derive(Default)]
pub struct Handle {
    session: Session,
    error: CString,
}

fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}

/// Turns an error or a panic of the work into a status and a message.
pub(crate) fn call(handle: Option<&mut Handle>, work: impl FnOnce(&mut Session) -> Result<()>) -> c_int {
    let Some(handle) = handle else { return BAD_INPUT };
    let (status, message) = match catch_unwind(AssertUnwindSafe(|| work(&mut handle.session))) {
        Ok(Ok(())) => (OK, String::new()),
        Ok(Err(Error::Input(why))) => (BAD_INPUT, why),
        Ok(Err(error)) => (FAILED, error.to_string()),
        Err(panic) => {
            let cause = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            (BUG, format!("a fault in unifilter ({}); please report it", cause.unwrap_or("of no known cause")))
        }
    };
    handle.error = c_string(&message);
    status
}

#[unsafe(no_mangle)]
pub extern "C" fn unifilter_new() -> Box<Handle> {
    Box::default()
}

#[unsafe(no_mangle)]
pub extern "C" fn unifilter_free(_handle: Option<Box<Handle>>) {}

/// `values` takes the count of values that the shape gives.
unsafe fn add(
    handle: Option<&mut Handle>,
    (name, along, rank, shape): (*const c_char, *const c_char, c_int, *const i64),
    values: impl FnOnce(i64) -> Result<Values>,
) -> c_int {
    call(handle, |session| {
        let name = unsafe { text(name, "the name")? };
        let added = unsafe { dimensions(along, rank, shape) }.and_then(|dimensions| {
            let count = dimensions.iter().fold(1_i64, |count, own| count.saturating_mul(own.1 as i64));
            session.arrays.add(name, dimensions, values(count)?)
        });
        added.map_err(|why| Error::Input(format!("cannot add `{name}`: {why}")))
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn unifilter_variable_f32(
    handle: Option<&mut Handle>,
    name: *const c_char,
    dimensions: *const c_char,
    rank: c_int,
    shape: *const i64,
    values: *mut f32,
) -> c_int {
    unsafe {
        add(handle, (name, dimensions, rank, shape), |count| span(values, count, "the values").map(Values::Single))
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn unifilter_variable_f64(
    handle: Option<&mut Handle>,
    name: *const c_char,
    dimensions: *const c_char,
    rank: c_int,
    shape: *const i64,
    values: *mut f64,
) -> c_int {
    unsafe {
        add(handle, (name, dimensions, rank, shape), |count| span(values, count, "the values").map(Values::Double))
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn unifilter_coordinate(
    handle: Option<&mut Handle>,
    name: *const c_char,
    dimensions: *const c_char,
    rank: c_int,
    shape: *const i64,
    values: *const f64,
) -> c_int {
    let copy = |count| Ok(Values::Coordinate(unsafe { numbers(values, count, "the values")? }.into()));
    unsafe { add(handle, (name, dimensions, rank, shape), copy) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn unifilter_attribute(
    handle: Option<&mut Handle>,
    variable: *const c_char,
    name: *const c_char,
    value: *const c_char,
) -> c_int {
    call(handle, |session| unsafe {
        session.arrays.set_attribute(text(variable, "the variable")?, text(name, "the name")?, text(value, "the text")?)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn unifilter_set(handle: Option<&mut Handle>, key: *const c_char, value: *const c_char) -> c_int {
    call(handle, |session| unsafe { session.set(text(key, "the key")?, text(value, "the value")?) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn unifilter_readings(
    handle: Option<&mut Handle>,
    variable: *const c_char,
    count: i64,
    values: *const f64,
) -> c_int {
    call(handle, |session| unsafe {
        session.readings.add(text(variable, "the variable")?, numbers(values, count, "the readings")?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn unifilter_column(
    handle: Option<&mut Handle>,
    name: *const c_char,
    count: i64,
    values: *const f64,
) -> c_int {
    call(handle, |session| unsafe {
        session.readings.set_column(text(name, "the name")?, numbers(values, count, "the column's values")?)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn unifilter_analyse(handle: Option<&mut Handle>) -> c_int {
    call(handle, |session| unsafe { session.analyse(None) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn unifilter_analyse_file(handle: Option<&mut Handle>, path: *const c_char) -> c_int {
    call(handle, |session| unsafe { session.analyse(Some(ReadingTable::file(text(path, "the path")?))) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn unifilter_resume(handle: Option<&mut Handle>, summary: *const c_char) -> c_int {
    call(handle, |session| session.resume(unsafe { text(summary, "the summary")? }))
}

fn result(handle: Option<&Handle>, pick: impl FnOnce(&Results) -> &CString) -> *const c_char {
    handle.and_then(|handle| handle.session.results.as_ref()).map_or(c"", |results| pick(results)).as_ptr()
}

#[unsafe(no_mangle)]
pub extern "C" fn unifilter_summary(handle: Option<&Handle>) -> *const c_char {
    result(handle, |results| &results.summary)
}

#[unsafe(no_mangle)]
pub extern "C" fn unifilter_warnings(handle: Option<&Handle>) -> *const c_char {
    result(handle, |results| &results.warnings)
}

#[unsafe(no_mangle)]
pub extern "C" fn unifilter_table(handle: Option<&Handle>) -> *const c_char {
    result(handle, Results::table)
}

#[unsafe(no_mangle)]
pub extern "C" fn unifilter_error(handle: Option<&Handle>) -> *const c_char {
    handle.map_or(c"the handle is null; make one with `unifilter_new`", |handle| &handle.error).as_ptr()
}
