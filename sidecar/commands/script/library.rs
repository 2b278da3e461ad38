//! What `bit`, `struct` and `cmsgpack` share. A library is built when a script first names it.

use std::rc::Rc;

use mlua::{Error, Lua, LuaString, MultiValue, Result, Table, Value};

/// Lua's own limit on the results of a C function.
pub const MAX_RESULTS: usize = 7900;

/// Fails once the script is out of time. It is the interpreter's app data.
pub struct TimeCheck(pub Rc<dyn Fn() -> Result<()>>);

/// For work in Rust that its output does not bound, such as going through a table's empty slots.
pub fn check_time(lua: &Lua) -> Result<()> {
    lua.app_data_ref::<TimeCheck>().map_or(Ok(()), |check| check.0())
}

/// What is wrong with the arguments is a runtime error.
pub type LibraryFunction = fn(&Arguments) -> Result<Vec<Value>>;

pub struct Arguments<'a> {
    pub lua: &'a Lua,
    pub values: Vec<Value>,
    function: &'static str,
}

impl Arguments<'_> {
    pub fn bad(&self, index: usize, problem: &str) -> Error {
        Error::runtime(format!("bad argument #{} to '{}' ({problem})", index + 1, self.function))
    }

    fn mistyped(&self, index: usize, expected: &str) -> Error {
        let found = self.values.get(index).map_or("no value", Value::type_name);
        self.bad(index, &format!("{expected} expected, got {found}"))
    }

    fn get(&self, index: usize) -> Value {
        self.values.get(index).cloned().unwrap_or_default()
    }

    pub fn number(&self, index: usize) -> Result<f64> {
        self.lua.coerce_number(self.get(index))?.ok_or_else(|| self.mistyped(index, "number"))
    }

    pub fn number_or(&self, index: usize, default: f64) -> Result<f64> {
        if self.get(index).is_nil() { Ok(default) } else { self.number(index) }
    }

    pub fn string(&self, index: usize) -> Result<LuaString> {
        self.lua.coerce_string(self.get(index))?.ok_or_else(|| self.mistyped(index, "string"))
    }

    pub fn one_string(&self, bytes: impl AsRef<[u8]>) -> Result<Vec<Value>> {
        Ok(vec![Value::String(self.lua.create_string(bytes)?)])
    }
}

/// Each function returns what went wrong, or else nil and its results. The prelude raises the
/// former, so that a script catches a string.
pub fn build(lua: &Lua, functions: &'static [(&str, LibraryFunction)]) -> Result<Table> {
    let table = lua.create_table()?;
    for (function, run) in functions {
        let call = |lua: &Lua, values: MultiValue| match run(&Arguments {
            lua,
            values: values.into_vec(),
            function,
        }) {
            Err(Error::RuntimeError(problem)) => Ok((Some(problem), MultiValue::new())),
            results => Ok((None, MultiValue::from_vec(results?))),
        };
        table.set(*function, lua.create_function(call)?)?;
    }
    Ok(table)
}
