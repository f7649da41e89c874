#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| unifilter_fuzz::experiment(bytes));
