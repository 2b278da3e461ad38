//! Gives a key more pages than one version can carry, before any value links to them.
//!
//! A key's header can name one *staged page*, which links to the tops of all trees that have been
//! staged so far. Each `Stage` step is an ordinary version that adds a window of pages under a new
//! staged page. So staged pages are as durable as any others, and are repaired and collected like
//! them. Clients see nothing until a last step writes a value that links to them.
//!
//! Invariant: a staged page is replaced only by compare-and-set, and all that it reaches is stored.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::{try_join, try_join3};

use super::attachment::Attachment;
use super::overlap::Overlap;
use super::page::{Page, PageId, total_size};
use super::steps::PageStep;
use super::walk::{PageSource, TreeWalk};
use crate::protocol::command::failure::Failure;
use crate::protocol::command::port::{Port, decode, step};
use crate::protocol::command::step::Step;
use crate::protocol::command::step_reply::{Inspection, StepReply};
use crate::protocol::ids::{GroupId, Key};

/// More than this many tops are what abandoned copies have left, and are not carried on.
const MAX_INHERITED_TOPS: usize = 4096;
/// For a step whose outcome is unknown, which does no harm if it is repeated.
const TRIES: usize = 3;

/// Without a group, the step follows the key.
pub(crate) async fn inspect(
    port: &impl Port,
    key: &Key,
    group: Option<GroupId>,
    with_links: bool,
) -> Result<Inspection, Failure> {
    match step(port, key, Step::Pages(group, PageStep::Inspect { with_links })).await? {
        StepReply::Inspected(inspection) => Ok(inspection),
        _ => Err(Failure::TooSlow),
    }
}

/// Every failure is one that no client has seen the effect of. Opening the key again resumes.
pub struct Stager<'a, P> {
    port: &'a P,
    key: Key,
    group: GroupId,
    staged: Option<PageId>,
    /// The links of the staged page.
    tops: BTreeSet<PageId>,
    bytes_per_second: u64,
    /// Of the pages that it has staged itself.
    pub bytes: usize,
}

impl<'a, P: Port> Stager<'a, P> {
    /// Without a group, it stages where the key lives now.
    pub async fn open(port: &'a P, key: &Key, group: Option<GroupId>) -> Result<Self, Failure> {
        let Inspection { group, staged, .. } = inspect(port, key, group, false).await?;
        let mut stager = Self {
            port,
            key: key.clone(),
            group,
            staged,
            tops: BTreeSet::new(),
            bytes_per_second: u64::MAX,
            bytes: 0,
        };
        let page = stager.as_source().fetch(staged.as_slice()).await?.pop();
        let inherited = page.filter(|page| page.links().len() <= MAX_INHERITED_TOPS);
        stager.tops.extend(inherited.iter().flat_map(Page::links));
        Ok(stager)
    }

    pub(crate) fn at_most(self, bytes_per_second: u64) -> Self {
        Self { bytes_per_second, ..self }
    }

    fn as_source(&self) -> PageSource<'a, P> {
        PageSource::new(self.port, self.key.clone(), self.group, self.port.now().monotonic)
    }

    /// All that a page links to must be staged, or come before it.
    pub async fn stage(&mut self, mut pages: Vec<Page>) -> Result<(), Failure> {
        let mut tops = self.tops.clone();
        for page in &pages {
            page.links().iter().for_each(|link| _ = tops.remove(link));
            tops.insert(page.id());
        }
        let bytes = total_size(&pages);
        let top = Page::new(Vec::from_iter(tops.iter().copied()), <_>::default());
        let id = top.id();
        pages.push(top);
        let stage = Step::Pages(Some(self.group), PageStep::Stage(id));
        let command = Attachment { pages, staged: self.staged }.to_command(stage);
        for _ in 0..TRIES {
            let Ok(reply) = self.port.call(self.key.clone(), command.clone()).await else {
                continue;
            };
            if decode(&reply) != Ok(StepReply::Done) {
                break;
            }
            self.staged = Some(id);
            self.tops = tops;
            self.bytes += bytes;
            return Ok(());
        }
        Err(Failure::TooSlow)
    }

    /// For the step that writes the value, with the last of its pages.
    pub fn attach(&self, pages: Vec<Page>) -> Attachment {
        Attachment { pages, staged: self.staged }
    }

    /// Stages what is missing of the trees under `links`, apart from a last window, which it returns.
    pub(crate) async fn copy(
        &mut self,
        source: &PageSource<'_, P>,
        links: &[PageId],
    ) -> Result<Vec<Page>, Failure> {
        let port = self.port;
        let mut walk = TreeWalk::new(source, links, self.staged_among(source, links).await?);
        let mut pages = walk.next().await?;
        while !walk.is_done() {
            let seconds = total_size(&pages) as f64 / self.bytes_per_second as f64;
            let paced = async {
                port.sleep(Duration::from_secs_f64(seconds)).await;
                Ok(())
            };
            (pages, (), ()) = try_join3(walk.next(), self.stage(pages), paced).await?;
        }
        Ok(pages)
    }

    /// Stages all that is missing of what another key holds now, or this one in another group.
    pub(crate) async fn catch_up(
        &mut self,
        key: &Key,
        group: Option<GroupId>,
    ) -> Result<(), Failure> {
        let began = self.port.now().monotonic;
        let Inspection { group, links, .. } = inspect(self.port, key, group, true).await?;
        let last =
            self.copy(&PageSource::new(self.port, key.clone(), group, began), &links).await?;
        if last.is_empty() { Ok(()) } else { self.stage(last).await }
    }

    async fn staged_among(
        &self,
        source: &PageSource<'_, P>,
        links: &[PageId],
    ) -> Result<BTreeSet<PageId>, Failure> {
        let own = self.as_source();
        let window_bytes = self.port.tuning().page_window_bytes;
        let mut overlap =
            Overlap::new(links.iter().copied().collect(), self.tops.clone(), window_bytes);
        while let Some(difference) = overlap.next_difference() {
            let (wanted, staged) =
                try_join(source.fetch(&difference.wanted), own.fetch(&difference.staged)).await?;
            overlap.open(&wanted, &staged);
        }
        Ok(overlap.into_staged())
    }
}
