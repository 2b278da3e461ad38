#![no_main]

#[path = "../../sidecar/resp/inline.rs"]
mod inline;
#[path = "../../sidecar/resp/request.rs"]
mod request;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    assert_eq!(request::parse_in_pieces(bytes, 1), request::parse_in_pieces(bytes, usize::MAX));
});
