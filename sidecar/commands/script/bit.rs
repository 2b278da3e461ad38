//! `bit`: operations on numbers as 32-bit signed integers.

use mlua::{Result, Value};

use super::library::{Arguments, LibraryFunction};

pub const FUNCTIONS: &[(&str, LibraryFunction)] = &[
    ("tobit", |args| result(bits(args, 0)?)),
    ("bnot", |args| result(!bits(args, 0)?)),
    ("bswap", |args| result(bits(args, 0)?.swap_bytes())),
    ("band", |args| fold(args, |a, b| a & b)),
    ("bor", |args| fold(args, |a, b| a | b)),
    ("bxor", |args| fold(args, |a, b| a ^ b)),
    ("lshift", |args| shift(args, u32::wrapping_shl)),
    ("rshift", |args| shift(args, u32::wrapping_shr)),
    ("arshift", |args| shift(args, |bits, by| (bits as i32).wrapping_shr(by) as u32)),
    ("rol", |args| shift(args, u32::rotate_left)),
    ("ror", |args| shift(args, u32::rotate_right)),
    ("tohex", to_hex),
];

/// Adding this leaves a number's nearest integer in the low bits of the double, as in Lua BitOp.
const ROUNDER: f64 = (3u64 << 51) as f64;

fn bits(args: &Arguments, index: usize) -> Result<u32> {
    Ok((args.number(index)? + ROUNDER).to_bits() as u32)
}

fn result(bits: u32) -> Result<Vec<Value>> {
    Ok(vec![Value::Number((bits as i32).into())])
}

fn fold(args: &Arguments, combine: fn(u32, u32) -> u32) -> Result<Vec<Value>> {
    let combine = |all, index| bits(args, index).map(|next| combine(all, next));
    result((1..args.values.len()).rev().try_fold(bits(args, 0)?, combine)?)
}

fn shift(args: &Arguments, shift: fn(u32, u32) -> u32) -> Result<Vec<Value>> {
    result(shift(bits(args, 0)?, bits(args, 1)?))
}

/// A negative number of digits asks for upper case.
fn to_hex(args: &Arguments) -> Result<Vec<Value>> {
    let all = format!("{:08x}", bits(args, 0)?);
    let digits = if args.values.len() > 1 { bits(args, 1)? as i32 } else { 8 };
    let last = &all[8 - digits.unsigned_abs().min(8) as usize..];
    args.one_string(if digits < 0 { last.to_uppercase() } else { last.into() })
}
