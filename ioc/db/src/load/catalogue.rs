//! Records by name: their own names, their aliases, and their info tags.

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::ptr;

use foldhash::fast::RandomState;
use foldhash::{HashMap, HashSet};
use hashbrown::HashTable;

use crate::kind::Kind;
use crate::record::Record;
use crate::store::COLD;

#[derive(Default)]
pub(crate) struct Catalogue {
    kinds: Vec<&'static Kind>,
    /// By id.
    records: Cow<'static, [&'static Record]>,
    deleted: HashSet<u32>,
    /// Each record's id with part of its name's hash, so that the table grows without visiting the records.
    names: HashTable<(u32, u32)>,
    hasher: RandomState,
    aliases: Vec<(&'static str, &'static Record)>,
    by_alias: HashMap<&'static str, &'static Record>,
    info: HashMap<u32, Vec<(String, String)>>,
}

impl Catalogue {
    pub fn find(&self, name: &str) -> Option<&'static Record> {
        let hash = self.hash(name);
        let record = |entry: &(u32, u32)| self.records[entry.1 as usize];
        let own = self.names.find(spread(hash), |entry| entry.0 == hash && record(entry).name() == name);
        own.map(record).or_else(|| self.by_alias.get(name).copied())
    }

    pub fn kinds(&self) -> &[&'static Kind] {
        &self.kinds
    }

    pub fn aliases(&self) -> &[(&'static str, &'static Record)] {
        &self.aliases
    }

    pub fn info(&self, record: &Record) -> &[(String, String)] {
        self.info.get(&record.id).map_or(&[], Vec::as_slice)
    }

    /// Base walks its records by type, so that is their order within one PHAS, and databases come to rely on it.
    pub fn in_order(&self) -> Vec<&'static Record> {
        let mut by_kind = vec![Vec::new(); self.kinds.len()];
        for record in self.as_loaded() {
            let rank = self.kinds.iter().position(|&kind| ptr::eq(kind, record.kind()));
            by_kind[rank.expect("a record's type is in the catalogue")].push(record);
        }
        by_kind.concat()
    }

    pub fn as_loaded(&self) -> impl Iterator<Item = &'static Record> {
        self.records.iter().copied().filter(|record| !self.is_deleted(record))
    }

    pub fn is_deleted(&self, record: &Record) -> bool {
        !self.deleted.is_empty() && self.deleted.contains(&record.id)
    }

    /// The records by id, once there will be no more.
    pub fn share_records(&mut self) -> &'static [&'static Record] {
        let records = &*Box::leak(Box::from(std::mem::take(&mut self.records)));
        self.records = Cow::Borrowed(records);
        records
    }

    pub(super) fn add_kind(&mut self, kind: &'static Kind) {
        self.kinds.retain(|known| known.name != kind.name);
        self.kinds.push(kind);
        self.kinds.sort_by_key(|kind| kind.name.to_lowercase());
    }

    pub(super) fn has_records(&self) -> bool {
        !self.records.is_empty()
    }

    pub(super) fn add(&mut self, kind: &'static Kind, name: &str) -> &'static Record {
        let (record, hash) = (Record::create(kind, name, self.records.len() as u32), self.hash(name));
        self.records.to_mut().push(record);
        self.names.insert_unique(spread(hash), (hash, record.id), |entry| spread(entry.0));
        record
    }

    pub(super) fn add_alias(&mut self, alias: &str, record: &'static Record) {
        let alias = str::from_utf8(COLD.keep_bytes(alias.as_bytes())).expect("it was copied from a str");
        self.aliases.push((alias, record));
        self.by_alias.insert(alias, record);
    }

    pub(super) fn set_info(&mut self, record: &Record, name: &str, value: String) {
        let tags = self.info.entry(record.id).or_default();
        match tags.iter_mut().find(|tag| tag.0 == name) {
            Some(tag) => tag.1 = value,
            None => tags.push((name.into(), value)),
        }
    }

    /// Deletes an alias, or a record with its aliases.
    pub(super) fn delete(&mut self, name: &str) {
        let hash = self.hash(name);
        if let Ok(entry) = self.names.find_entry(spread(hash), |entry| self.records[entry.1 as usize].name() == name) {
            self.deleted.insert(entry.remove().0.1);
        }
        self.aliases.retain(|&(alias, record)| {
            let stays = alias != name && record.name() != name;
            if !stays {
                self.by_alias.remove(alias);
            }
            stays
        });
    }

    fn hash(&self, name: &str) -> u32 {
        self.hasher.hash_one(name) as u32
    }
}

/// The table takes its index from a hash's low bits and its tags from the high ones.
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}
