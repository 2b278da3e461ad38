#![no_main]

#[allow(dead_code, reason = "each target runs one of the checks")]
#[path = "../../tests/decoders/checks.rs"]
mod checks;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // Behind one sound frame, since no fuzzer guesses a checksum.
    let first = pando::storage::log::LogFrame { entries: Vec::new(), checksum: 0 };
    let log = [&pando::storage::log::write(1, std::slice::from_ref(&first)), bytes].concat();
    assert!(checks::log_file(&log).is_none_or(|frames| frames[0] == first));
    checks::log_file(bytes);
});
