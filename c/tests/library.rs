//! The library that `run` tests, with one more function: it panics as a fault would.

#[path = "../src/lib.rs"]
mod library;

#[unsafe(no_mangle)]
extern "C" fn unifilter_test_panic(handle: Option<&mut library::Handle>) -> std::ffi::c_int {
    library::call(handle, |_| panic!("on purpose"))
}
