#![no_main]

#[allow(dead_code, reason = "each target runs one of the checks")]
#[path = "../../tests/decoders/checks.rs"]
mod checks;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut rest = bytes;
    checks::site_survives(std::iter::from_fn(|| {
        let (message, after) = postcard::take_from_bytes(rest).ok()?;
        rest = after;
        Some(message)
    }));
});
