//! A string that is read and changed in parts. A paged one is a list of pieces, all of one length
//! but the last.

use std::ops::Range;

use bytes::Bytes;

use super::context::{PageContext, PageResult};
use super::entry::{End, Extent};
use super::list::List;
use crate::protocol::pages::view::PageError;

#[derive(Clone)]
pub struct Rope {
    form: RopeForm,
    context: PageContext,
}

#[derive(Clone)]
enum RopeForm {
    Whole(Bytes),
    Pieces(List),
}

impl Rope {
    pub(super) fn of(bytes: Bytes, context: PageContext) -> Self {
        Self { form: RopeForm::Whole(bytes), context }
    }

    pub(super) fn of_pieces(pieces: List, context: PageContext) -> Self {
        Self { form: RopeForm::Pieces(pieces), context }
    }

    pub(super) fn pieces(&mut self) -> &mut List {
        if let RopeForm::Whole(bytes) = &self.form {
            let pieces = bytes.chunks(self.context.shape.piece_bytes).map(|it| bytes.slice_ref(it));
            self.form = RopeForm::Pieces(List::of(pieces, self.context.clone()));
        }
        let RopeForm::Pieces(pieces) = &mut self.form else {
            unreachable!("it has just been cut up")
        };
        pieces
    }

    pub fn extent(&self) -> Extent {
        Extent { entries: 0, weight: self.len() }
    }

    pub fn len(&self) -> usize {
        match &self.form {
            RopeForm::Whole(bytes) => bytes.len(),
            RopeForm::Pieces(pieces) => pieces.extent().bytes(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// As much of the range as the string has.
    pub fn read(&self, range: Range<usize>) -> PageResult<Bytes> {
        let range = range.start.min(self.len())..range.end.min(self.len());
        let pieces = match &self.form {
            _ if range.is_empty() => return Ok(Bytes::new()),
            RopeForm::Whole(bytes) => return Ok(bytes.slice(range)),
            RopeForm::Pieces(pieces) => pieces,
        };
        let size = self.context.shape.piece_bytes;
        let covering =
            Bytes::from(pieces.range(range.start / size..range.end.div_ceil(size))?.concat());
        let within = range.start % size..range.start % size + range.len();
        (within.end <= covering.len()).then(|| covering.slice(within)).ok_or(PageError::Unreadable)
    }

    /// Any gap between the end of the string and `offset` is filled with zeros.
    pub fn write(&mut self, offset: usize, patch: &[u8]) -> PageResult<()> {
        let length = self.len();
        let end = offset + patch.len();
        let patched = |old: Bytes, start: usize| {
            let mut bytes = Vec::from(old);
            bytes.resize(bytes.len().max(end - start), 0);
            bytes[offset - start..end - start].copy_from_slice(patch);
            Bytes::from(bytes)
        };
        if let RopeForm::Whole(bytes) = &mut self.form
            && length.max(end) <= self.context.shape.whole_weight()
        {
            *bytes = patched(std::mem::take(bytes), 0);
            return Ok(());
        }
        let size = self.context.shape.piece_bytes;
        let first = offset.min(length) / size;
        let new = patched(self.read(first * size..end.next_multiple_of(size))?, first * size);
        let pieces = self.pieces();
        for (position, piece) in (first..).zip(new.chunks(size)) {
            match position < pieces.len() {
                true => pieces.set(position, new.slice_ref(piece))?,
                false => pieces.push(End::Back, new.slice_ref(piece))?,
            }
        }
        Ok(())
    }
}
