//! What the commands of a check mean for a key that holds a number. The simulator uses this too.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Op {
    Get,
    Set(i64),
    /// The key may vanish at any later time, but never comes back.
    SetExpiring(i64),
    SetIfAbsent(i64),
    Swap {
        old: i64,
        new: i64,
    },
    Add(i64),
    Delete,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Content {
    pub number: i64,
    pub expires: bool,
}

impl Op {
    /// What the key then holds, and the reply.
    pub fn apply(self, current: Option<Content>) -> (Option<Content>, Option<i64>) {
        let lasting = |number| Some(Content { number, expires: false });
        match (self, current) {
            (Self::Get, _) => (current, current.map(|content| content.number)),
            (Self::Set(number), _) | (Self::SetIfAbsent(number), None) => {
                (lasting(number), Some(1))
            }
            (Self::SetExpiring(number), _) => (Some(Content { number, expires: true }), Some(1)),
            (Self::SetIfAbsent(_), Some(_)) => (current, None),
            (Self::Swap { .. }, None) => (None, Some(-1)),
            (Self::Swap { old, new }, Some(content)) if content.number == old => {
                (lasting(new), Some(1))
            }
            (Self::Swap { .. }, Some(_)) => (current, Some(0)),
            (Self::Add(amount), None) => (lasting(amount), Some(amount)),
            (Self::Add(amount), Some(content)) => {
                let number = content.number + amount;
                (Some(Content { number, ..content }), Some(number))
            }
            (Self::Delete, _) => (None, Some(current.is_some().into())),
        }
    }
}
