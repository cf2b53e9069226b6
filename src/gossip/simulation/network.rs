//! Links between hosts, and the messages that are under way on them.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;

use super::fact::Fact;
use super::model::Testimony;
use super::sidecar::{Page, PageRequest};
use crate::gossip::protocol::{Hello, Summary};

/// As in `gossip::transport`.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(5);

pub enum Message {
    Push(Rc<Fact>),
    Nudge,
    Hello(u64, Hello),
    /// Only the model reads the testimony.
    Summary(u64, Summary, Option<Testimony>),
    Pull(u64, PageRequest),
    Page(u64, Page),
    /// Stands for the timeout of a question that was lost, or whose answer was.
    Unanswered(u64),
}

pub struct Delivery {
    pub from: usize,
    pub to: usize,
    pub message: Message,
    link: u64,
}

#[derive(Clone, Copy)]
struct Link {
    number: u64,
    delay: Duration,
}

/// How many messages have been sent, answers included.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize)]
pub struct Traffic {
    pub pushes: u64,
    pub nudges: u64,
    pub summaries: u64,
    pub pages: u64,
    pub lost: u64,
}

#[derive(Default)]
pub struct Network {
    /// Each link is here twice, once from each end.
    links: BTreeMap<(usize, usize), Link>,
    under_way: BTreeMap<(Duration, u64), Delivery>,
    last_number: u64,
    /// These hosts can reach only each other. Their other links fall silent, and do not close.
    pub cut_off: Vec<usize>,
    pub push_loss_percent: u8,
    pub exchange_loss_percent: u8,
    pub traffic: Traffic,
}

impl Network {
    pub fn can_reach(&self, a: usize, b: usize) -> bool {
        self.cut_off.contains(&a) == self.cut_off.contains(&b)
    }

    pub fn is_linked(&self, a: usize, b: usize) -> bool {
        self.links.contains_key(&(a, b))
    }

    pub fn neighbours(&self, host: usize) -> Vec<usize> {
        self.links.range((host, 0)..(host + 1, 0)).map(|((_, other), _)| *other).collect()
    }

    pub fn link(&mut self, a: usize, b: usize, delay: Duration) {
        self.last_number += 1;
        let link = Link { number: self.last_number, delay };
        self.links.extend([((a, b), link), ((b, a), link)]);
    }

    pub fn unlink(&mut self, a: usize, b: usize) {
        self.links.remove(&(a, b));
        self.links.remove(&(b, a));
    }

    pub fn send(&mut self, from: usize, to: usize, message: Message, now: Duration, rng: &mut Rng) {
        let link = self.links[&(from, to)];
        let traffic = &mut self.traffic;
        let (count, loss_percent) = match message {
            Message::Push(_) => (&mut traffic.pushes, self.push_loss_percent),
            Message::Nudge => (&mut traffic.nudges, self.exchange_loss_percent),
            Message::Pull(..) | Message::Page(..) => {
                (&mut traffic.pages, self.exchange_loss_percent)
            }
            _ => (&mut traffic.summaries, self.exchange_loss_percent),
        };
        *count += 1;
        if self.can_reach(from, to) && rng.u8(..100) >= loss_percent {
            let delay = link.delay + link.delay * rng.u32(..50) / 100;
            return self.queue(now + delay, Delivery { from, to, message, link: link.number });
        }
        self.traffic.lost += 1;
        let (asker, asked, id) = match message {
            Message::Hello(id, _) | Message::Pull(id, _) => (from, to, id),
            Message::Summary(id, ..) | Message::Page(id, _) => (to, from, id),
            _ => return,
        };
        let message = Message::Unanswered(id);
        let timeout = Delivery { from: asked, to: asker, message, link: link.number };
        self.queue(now + EXCHANGE_TIMEOUT, timeout);
    }

    fn queue(&mut self, at: Duration, delivery: Delivery) {
        self.last_number += 1;
        self.under_way.insert((at, self.last_number), delivery);
    }

    /// The next message that arrives by `time`. What was on a link when it closed never does.
    pub fn next_by(&mut self, time: Duration) -> Option<(Duration, Delivery)> {
        loop {
            let entry = self.under_way.first_entry().filter(|entry| entry.key().0 <= time)?;
            let ((at, _), delivery) = entry.remove_entry();
            let link = self.links.get(&(delivery.from, delivery.to));
            if link.is_some_and(|link| link.number == delivery.link) {
                return Some((at, delivery));
            }
        }
    }
}
