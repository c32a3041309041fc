//! Lock sets: the groups of records that database links join.
//!
//! Every record has a lock word, and a set uses that of one member, its leader. So sets merge and split without
//! allocating or freeing anything that a real-time thread can see.

use std::ptr;

use foldhash::HashMap;

use crate::record::Record;

/// Who is in which set. Only one thread at a time changes links, and it has this.
#[derive(Default)]
pub(crate) struct LockSets {
    /// By record id: the next member of its set, round in a ring.
    next: Vec<u32>,
}

/// New sets for some records, worked out before any lock is taken.
pub(crate) struct Regrouping {
    /// Each record with its new leader.
    leaders: Vec<(&'static Record, &'static Record)>,
}

impl LockSets {
    /// Groups all records, given the pairs that links join.
    pub fn new(by_id: &[&'static Record], joined: impl IntoIterator<Item = (u32, u32)>) -> Self {
        let mut sets = Self { next: vec![0; by_id.len()] };
        sets.apply(&Regrouping::new(by_id, joined));
        sets
    }

    /// The ids of the records in the set of record `id`.
    pub fn members(&self, id: u32) -> impl Iterator<Item = u32> {
        std::iter::successors(Some(id), move |&member| Some(self.next[member as usize]).filter(|&next| next != id))
    }

    /// Plans the sets for when the link `field` of `owner` will lead to `targets`.
    pub fn plan(
        &self,
        by_id: &[&'static Record],
        owner: &'static Record,
        field: u16,
        targets: &[&'static Record],
    ) -> Regrouping {
        let (mut affected, mut index_of) = (Vec::new(), HashMap::default());
        for root in targets.iter().chain([&owner]) {
            if !index_of.contains_key(&root.id) {
                for id in self.members(root.id) {
                    index_of.insert(id, affected.len() as u32);
                    affected.push(by_id[id as usize]);
                }
            }
        }
        let mut joined: Vec<_> = targets.iter().map(|target| (owner.id, target.id)).collect();
        for &record in &affected {
            for (_, link) in record.links().filter(|&(index, _)| index != field || !ptr::eq(record, owner)) {
                let supported = link.with_support(|support| support.records()).unwrap_or_default();
                joined.extend(link.target().into_iter().chain(supported).map(|target| (record.id, target.id)));
            }
        }
        Regrouping::new(&affected, joined.iter().map(|(a, b)| (index_of[a], index_of[b])))
    }

    /// Runs `change` with every affected set, old and new, and then moves the records.
    pub fn regroup<R>(&mut self, plan: &Regrouping, change: impl FnOnce() -> R) -> R {
        let mut leaders: Vec<_> = plan.leaders.iter().flat_map(|&(record, new)| [record.leader(), new]).collect();
        leaders.sort_unstable_by_key(|leader| leader.id);
        leaders.dedup_by_key(|leader| leader.id);
        // Nobody else ever takes two sets, so no order of taking can deadlock.
        let _guards: Vec<_> = leaders.iter().map(|leader| leader.lock.lock()).collect();
        let result = change();
        self.apply(plan);
        result
    }

    fn apply(&mut self, plan: &Regrouping) {
        // A leader comes before the rest of its set.
        for &(record, leader) in &plan.leaders {
            let (id, is_leader) = (record.id as usize, ptr::eq(record, leader));
            record.leader.set((!is_leader).then_some(leader));
            self.next[id] = record.id;
            self.next.swap(id, leader.id as usize);
        }
    }
}

impl Regrouping {
    /// `joined` holds indices into `records`.
    fn new(records: &[&'static Record], joined: impl IntoIterator<Item = (u32, u32)>) -> Self {
        let mut parent: Vec<u32> = (0..records.len() as u32).collect();
        for (a, b) in joined {
            let (a, b) = (root(&mut parent, a), root(&mut parent, b));
            parent[a.max(b) as usize] = a.min(b);
        }
        Self {
            leaders: (0..)
                .zip(records)
                .map(|(index, &record)| (record, records[root(&mut parent, index) as usize]))
                .collect(),
        }
    }
}

fn root(parent: &mut [u32], mut index: u32) -> u32 {
    while parent[index as usize] != index {
        let grandparent = parent[parent[index as usize] as usize];
        parent[index as usize] = grandparent;
        index = grandparent;
    }
    index
}
