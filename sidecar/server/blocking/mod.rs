//! Pops that wait, such as `BLPOP`. A connection hands its [`pop`] to the one [`dispatcher`] task.

pub mod dispatcher;
pub mod pop;
