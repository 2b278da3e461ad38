//! The pages that commands see while they run, and those that they make.
//!
//! A command never waits for a page. The view notes each that is not at hand, the command goes on
//! as best it can so that all are noted at once, and it is run again when they have been fetched.
//!
//! Invariant: a run that has lacked a page counts for nothing. The next run has every page that it
//! used or lacked, however small the cache is, so it gets further.

use std::any::Any;
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;

use super::cache::PageCache;
use super::page::{Page, PageId, PagesById, total_size};
use crate::protocol::ids::Key;

/// Reading ahead may add this fraction to what a program is allowed.
const READ_AHEAD_DIVISOR: usize = 16;
const MAX_READ_AHEAD_BYTES: usize = 256 << 10;
/// A program that lacks a page after it has used this much is likely to lack many, one at a time.
const MIN_WIDENING_BYTES: usize = 48 << 10;
const MAX_WIDENED_BYTES: usize = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PageError {
    /// The view knows why: the page has yet to be fetched, or is one too many.
    NotAtHand,
    /// It is not a page that this release could have written.
    Unreadable,
}

/// One run of some commands. Clones are the same view.
#[derive(Clone, Default)]
pub struct PageView {
    run: Rc<RefCell<PageRun>>,
    /// Apart from the rest, since a decoded value refers to that.
    decoded: Rc<RefCell<BTreeMap<Key, Box<dyn Any>>>>,
}

/// The view as one value sees it: all of its pages are stored under one key.
#[derive(Clone)]
pub struct KeyPages {
    run: Rc<RefCell<PageRun>>,
    key: Key,
}

#[derive(Default)]
struct PageRun {
    cache: Option<PageCache>,
    /// What the previous run used, and what was fetched for this one.
    supplied: PagesById,
    used: PagesById,
    made: PagesById,
    made_bytes: usize,
    replaced: Vec<PageId>,
    lacking: BTreeSet<(Key, PageId)>,
    ahead: BTreeSet<(Key, PageId)>,
    ahead_bytes: usize,
    /// The links of each value that has been opened.
    roots: BTreeMap<Key, Vec<PageId>>,
    /// The next run gets all that was supplied, and not only what was used.
    is_widened: bool,
    /// Of all that are used or lacking.
    needed_bytes: usize,
    program: ProgramUsage,
}

#[derive(Default)]
struct ProgramUsage {
    allowance: usize,
    bytes: usize,
    has_lacked: bool,
    /// A page was lacking before the current command, which may therefore be acting on a wrong answer.
    is_speculating: bool,
    is_over_allowance: bool,
}

/// What it takes to run again.
#[derive(Default)]
pub struct PageLacks {
    pub used: PagesById,
    /// By the key under which they are stored. Never empty.
    pub lacking: BTreeMap<Key, Vec<PageId>>,
}

impl PageView {
    pub fn new(cache: &PageCache, supplied: PagesById) -> Self {
        let run = PageRun { cache: Some(cache.clone()), supplied, ..PageRun::default() };
        Self { run: Rc::new(RefCell::new(run)), decoded: Rc::default() }
    }

    pub fn under(&self, key: &Key) -> KeyPages {
        KeyPages { run: self.run.clone(), key: key.clone() }
    }

    /// The next program may need this many bytes of pages, beyond those that earlier ones did.
    pub fn begin_program(&self, allowance: usize) {
        self.run.borrow_mut().program = ProgramUsage { allowance, ..ProgramUsage::default() };
        self.begin_command();
    }

    /// For each command within a program.
    pub fn begin_command(&self) {
        let run = &mut *self.run.borrow_mut();
        run.program.is_speculating = !run.lacking.is_empty();
    }

    /// Counts work on a value that is not paged against the program's allowance.
    pub fn charge(&self, bytes: usize) -> Result<(), PageError> {
        self.run.borrow_mut().charge(bytes)
    }

    /// For a program that may stop at the first page that it lacks, such as a script. It has as many
    /// more pages of the same values fetched as it holds already, so that it takes few runs. Returns
    /// false if the program's allowance has no room for that.
    pub fn widen(&self) -> bool {
        let run = &mut *self.run.borrow_mut();
        if run.program.bytes < MIN_WIDENING_BYTES {
            return true;
        }
        run.is_widened = true;
        let held = total_size(run.used.values().chain(run.supplied.values()));
        let room = MAX_WIDENED_BYTES.min(run.program.allowance / 2).saturating_sub(held);
        run.read_ahead_widely(room.min(held));
        room > 0
    }

    /// Whether the current program needs more than its allowance, so that a further run is no use.
    pub fn is_over_allowance(&self) -> bool {
        self.run.borrow().program.is_over_allowance
    }

    pub fn has_program_lacked(&self) -> bool {
        self.run.borrow().program.has_lacked
    }

    pub fn has_lacked(&self) -> bool {
        !self.run.borrow().lacking.is_empty()
    }

    pub fn program_bytes(&self) -> usize {
        self.run.borrow().program.bytes
    }

    pub fn needed_bytes(&self) -> usize {
        self.run.borrow().needed_bytes
    }

    pub fn made_bytes(&self) -> usize {
        self.run.borrow().made_bytes
    }

    /// Leaves a key's value in the form in which commands work on it, for the next one to take.
    pub fn keep_decoded(&self, key: Key, decoded: impl Any) {
        self.decoded.borrow_mut().insert(key, Box::new(decoded));
    }

    pub fn decoded<T: Any + Clone>(&self, key: &Key) -> Option<T> {
        self.decoded.borrow().get(key)?.downcast_ref().cloned()
    }

    /// Treats the page as new, so that it is written if the new value links to it.
    pub fn add(&self, page: Page) {
        self.run.borrow_mut().add(page);
    }

    pub(crate) fn is_new(&self, id: PageId) -> bool {
        self.run.borrow().made.contains_key(&id)
    }

    /// The page if it is at hand, whatever the allowance.
    pub(crate) fn find(&self, id: PageId) -> Option<Page> {
        self.run.borrow_mut().find(id)
    }

    pub(crate) fn note_lack(&self, key: &Key, id: PageId) {
        self.run.borrow_mut().lacking.insert((key.clone(), id));
        self.void_program();
    }

    /// Has the current program's changes left out of this run. Later programs would otherwise look
    /// for the pages of a copy under a key that does not have them yet.
    pub(crate) fn void_program(&self) {
        self.run.borrow_mut().program.has_lacked = true;
    }

    /// The new pages that these links reach. Those of values that were since replaced are left out.
    pub fn new_pages_under(&self, links: impl IntoIterator<Item = PageId>) -> Vec<Page> {
        let run = self.run.borrow();
        let mut found = PagesById::new();
        let mut unvisited = Vec::from_iter(links);
        while let Some(id) = unvisited.pop() {
            if let Some(page) = run.made.get(&id)
                && found.insert(id, page.clone()).is_none()
            {
                unvisited.extend(page.links());
            }
        }
        found.into_values().collect()
    }

    /// Tells the cache what a run that counts has written.
    pub(crate) fn update_cache<'a>(&self, written: impl IntoIterator<Item = &'a Page>) {
        let run = &mut *self.run.borrow_mut();
        if let Some(cache) = run.cache.as_ref().filter(|_| !run.made.is_empty()) {
            cache.demote(run.replaced.drain(..));
            cache.keep(written);
        }
    }

    /// `None` if the run counts.
    pub fn take_lacks(&self) -> Option<PageLacks> {
        let run = &mut *self.run.borrow_mut();
        let mut lacks = PageLacks { used: std::mem::take(&mut run.used), ..PageLacks::default() };
        if run.lacking.is_empty() {
            return None;
        }
        if run.is_widened {
            lacks.used.append(&mut run.supplied);
        }
        run.lacking.append(&mut run.ahead);
        for (key, id) in std::mem::take(&mut run.lacking) {
            lacks.lacking.entry(key).or_default().push(id);
        }
        Some(lacks)
    }
}

impl KeyPages {
    pub fn get(&self, id: PageId) -> Result<Page, PageError> {
        let run = &mut *self.run.borrow_mut();
        if let Some(page) = run.made.get(&id).or_else(|| run.used.get(&id)) {
            return Ok(page.clone());
        }
        let lack = (self.key.clone(), id);
        if !run.lacking.contains(&lack) {
            run.charge(id.size())?;
            run.needed_bytes += id.size();
            if let Some(page) = run.find(id) {
                return Ok(page);
            }
            run.lacking.insert(lack);
        }
        run.program.has_lacked = true;
        Err(PageError::NotAtHand)
    }

    /// Has the page fetched along with those that are lacking, if there are any.
    pub fn read_ahead(&self, id: PageId) {
        let run = &mut *self.run.borrow_mut();
        let limit = MAX_READ_AHEAD_BYTES.min(run.program.allowance / READ_AHEAD_DIVISOR);
        let is_cached = || run.cache.as_ref().is_some_and(|cache| cache.get(id).is_some());
        if run.ahead_bytes + id.size() <= limit
            && !run.made.contains_key(&id)
            && !is_cached()
            && run.ahead.insert((self.key.clone(), id))
        {
            run.ahead_bytes += id.size();
        }
    }

    pub fn add(&self, page: Page) {
        self.run.borrow_mut().add(page);
    }

    /// See [`PageView::charge`].
    pub fn charge(&self, bytes: usize) -> Result<(), PageError> {
        self.run.borrow_mut().charge(bytes)
    }

    pub fn note_root(&self, links: &[PageId]) {
        self.run.borrow_mut().roots.insert(self.key.clone(), links.to_vec());
    }

    /// Notes that the value is about to have no more use for the page.
    pub fn note_replaced(&self, id: PageId) {
        self.run.borrow_mut().replaced.push(id);
    }
}

impl PageRun {
    /// Goes through the values that lack a page, level by level, for others that are not at hand.
    fn read_ahead_widely(&mut self, mut bytes: usize) {
        let keys = BTreeSet::from_iter(self.lacking.iter().map(|(key, _)| key));
        for (key, links) in self.roots.iter().filter(|(key, _)| keys.contains(key)) {
            let mut unvisited = VecDeque::from_iter(links.iter().copied());
            let mut visited = BTreeSet::new();
            while let Some(id) = unvisited.pop_front().filter(|_| bytes > 0) {
                let held =
                    [&self.made, &self.used, &self.supplied].into_iter().find_map(|it| it.get(&id));
                match held.cloned().or_else(|| self.cache.as_ref()?.get(id)) {
                    _ if !visited.insert(id) => {}
                    Some(page) => unvisited.extend(page.links()),
                    None if id.size() > MAX_READ_AHEAD_BYTES => {}
                    None => {
                        bytes = bytes.saturating_sub(id.size());
                        self.ahead.insert((key.clone(), id));
                    }
                }
            }
        }
    }

    fn charge(&mut self, bytes: usize) -> Result<(), PageError> {
        let program = &mut self.program;
        if !program.is_over_allowance && program.bytes.saturating_add(bytes) <= program.allowance {
            program.bytes += bytes;
            return Ok(());
        }
        if program.is_speculating {
            program.has_lacked = true;
        } else if !std::mem::replace(&mut program.is_over_allowance, true) {
            // They are all this command's, and fetching them would not help it.
            self.lacking.clear();
            program.has_lacked = false;
        }
        Err(PageError::NotAtHand)
    }

    fn find(&mut self, id: PageId) -> Option<Page> {
        if let Some(page) = self.made.get(&id).or_else(|| self.used.get(&id)) {
            return Some(page.clone());
        }
        let page = self.supplied.remove(&id).or_else(|| self.cache.as_ref()?.get(id))?;
        self.used.insert(id, page.clone());
        Some(page)
    }

    fn add(&mut self, page: Page) {
        let id = page.id();
        if self.made.insert(id, page).is_none() {
            self.made_bytes += id.size();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(number: u8) -> Page {
        Page::new([], vec![number; 8].into())
    }

    fn view(supplied: &[Page], allowance: usize) -> (PageView, KeyPages) {
        let supplied = supplied.iter().map(|page| (page.id(), page.clone())).collect();
        let view = PageView::new(&PageCache::new(0), supplied);
        view.begin_program(allowance);
        let pages = view.under(&Key::new(0, "k".into()));
        (view, pages)
    }

    #[test]
    fn the_next_run_gets_what_this_one_used_and_lacked() {
        let (view, pages) = view(&[page(1), page(2)], 100);
        assert_eq!(pages.get(page(1).id()), Ok(page(1)));
        assert_eq!(pages.get(page(3).id()), Err(PageError::NotAtHand));
        let lacks = view.take_lacks().unwrap();
        assert_eq!(Vec::from_iter(lacks.used.into_values()), [page(1)]);
        assert_eq!(Vec::from_iter(lacks.lacking.into_values()), [[page(3).id()]]);
    }

    #[test]
    fn a_command_over_its_allowance_has_nothing_fetched() {
        let (view, pages) = view(&[], 20);
        (1..=3).for_each(|number| _ = pages.get(page(number).id()));
        assert!(view.is_over_allowance() && view.take_lacks().is_none());
    }

    #[test]
    fn a_command_that_follows_a_lack_is_not_held_to_the_allowance() {
        let (view, pages) = view(&[], 20);
        pages.get(page(0).id()).unwrap_err();
        view.begin_command();
        (1..=3).for_each(|number| _ = pages.get(page(number).id()));
        assert!(!view.is_over_allowance());
        assert_eq!(view.take_lacks().unwrap().lacking.into_values().flatten().count(), 2);
    }

    #[test]
    fn only_new_pages_that_are_still_linked_are_written() {
        let (view, pages) = view(&[page(1)], 100);
        let parent = Page::new([page(1).id(), page(2).id()], "".into());
        [page(2), page(3), parent.clone()].into_iter().for_each(|page| pages.add(page));
        assert_eq!(view.new_pages_under([parent.id()]), [page(2), parent]);
    }
}
