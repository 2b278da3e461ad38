#![no_main]

#[allow(dead_code, reason = "each target runs one of the checks")]
#[path = "../../tests/decoders/checks.rs"]
mod checks;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    checks::peer_frame(bytes);
});
