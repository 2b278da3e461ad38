//! Reads a paged list as a backup does, but so slowly that its version is long replaced.

use std::cell::RefCell;
use std::rc::Rc;

use pando::protocol::command::failure::Failure;
use pando::protocol::command::port::{Port, step};
use pando::protocol::command::step::Step;
use pando::protocol::command::step_reply::StepReply;
use pando::protocol::ids::Key;
use pando::protocol::pages::cache::PageCache;
use pando::protocol::pages::page::PagesById;
use pando::protocol::pages::root::Root;
use pando::protocol::pages::view::PageView;
use pando::protocol::pages::walk::{PageSource, TreeWalk};

use crate::paged_lists;

/// How each backup has ended that found a paged list.
pub type Backups = Rc<RefCell<Vec<Result<(), Failure>>>>;

/// `None` if the key holds no paged list just now.
pub async fn back_up(port: &impl Port, key: Key) -> Option<Result<(), Failure>> {
    let began = port.now().monotonic;
    let Ok(StepReply::HoldsPaged(value, _, group)) =
        step(port, &key, Step::Peek { with_data: true }).await
    else {
        return None;
    };
    let source = PageSource::new(port, key.clone(), group, began);
    let mut walk = TreeWalk::new(&source, &Root::of(&value).unwrap().links, <_>::default());
    let mut pages = PagesById::new();
    while !walk.is_done() {
        match walk.next().await {
            Ok(more) => pages.extend(more.into_iter().map(|page| (page.id(), page))),
            Err(failure) => return Some(Err(failure)),
        }
        port.sleep(port.tuning().pin_renewal() / 2).await;
    }
    let view = PageView::new(&PageCache::new(0), pages);
    view.begin_program(usize::MAX);
    let list = paged_lists::open(&key, Some(&value), &view).unwrap();
    paged_lists::elements(&list).expect("a backup has every page of its version");
    Some(Ok(()))
}
