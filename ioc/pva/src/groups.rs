//! Groups: PVs that gather fields of several records, from `Q:group` tags and from files.

use std::collections::BTreeMap;
use std::sync::Arc;

use rtioc_ca::shared::{Target, Unresolved};
use rtioc_db::{Database, FieldType};
use rtioc_syntax::json::{self, Json};

use crate::codec::{MAX_DEPTH, Order, Scalar, Type, Writer};
use crate::pv::{Mapping, Member, Placement, Pv};

/// The most mappings in a group.
const MAX_MAPPINGS: usize = 4096;
/// Leaves room for a normative type, and an array, at the end of a path.
const MAX_STEPS: usize = MAX_DEPTH - 5;

/// An IOC's groups, by name.
#[derive(Clone, Default)]
pub struct Groups(Arc<BTreeMap<String, Arc<Pv>>>);

/// Definitions that are not in a record, whose channels are full names.
#[derive(Clone, Debug)]
pub struct GroupFile {
    /// What messages call it.
    pub name: String,
    /// Its JSON.
    pub definitions: Json,
}

#[derive(Default)]
struct Definition {
    id: String,
    is_atomic: Option<bool>,
    fields: BTreeMap<String, Field>,
    problem: Option<String>,
}

#[derive(Default)]
struct Field {
    /// The record or the file that defines it.
    origin: String,
    kind: Option<String>,
    channel: Option<String>,
    id: String,
    trigger: String,
    put_order: Option<i64>,
    constant: Option<Json>,
}

impl Groups {
    /// Makes every group that can be made, and says what is wrong with each of the others.
    pub fn load(db: &'static Database, files: &[GroupFile]) -> (Self, Vec<String>) {
        let (mut definitions, mut problems) = (BTreeMap::new(), Vec::new());
        for record in db.records() {
            for (_, text) in db.info(record).iter().filter(|(key, _)| key == "Q:group") {
                let (origin, prefix) = (format!("record `{}`", record.name()), format!("{}.", record.name()));
                let parsed = json::parse(text).map_err(|error| error.to_string());
                let read = parsed.and_then(|json| gather(&json, &origin, &prefix, &mut definitions));
                problems.extend(read.err().map(|cause| format!("{origin}: Q:group: {cause}")));
            }
        }
        for GroupFile { name, definitions: json } in files {
            problems.extend(gather(json, name, "", &mut definitions).err().map(|cause| format!("{name}: {cause}")));
        }
        let mut groups = BTreeMap::new();
        for (name, definition) in definitions {
            match if db.channel(&name).is_some() { Err("a record has its name".into()) } else { definition.build(db) } {
                Ok(group) => _ = groups.insert(name, Arc::new(group)),
                Err(cause) => problems.push(format!("group `{}` is not served: {cause}", name.escape_debug())),
            }
        }
        (Self(Arc::new(groups)), problems)
    }

    /// Their names, in order.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// One line for each field of the database in a group.
    pub fn describe(&self, name: &str) -> Vec<String> {
        let line = |member: &Member| {
            let access = if member.takes_puts { ", writable" } else { "" };
            let (path, channel, triggers) = (&member.path, member.target.channel, member.triggers.len());
            format!("{path:?} is {channel}{access}, triggers {triggers}")
        };
        self.0.get(name).iter().flat_map(|group| &group.members).map(line).collect()
    }

    pub(crate) fn find(&self, name: &[u8]) -> Option<&Arc<Pv>> {
        self.0.get(str::from_utf8(name).ok()?)
    }
}

fn gather(json: &Json, origin: &str, prefix: &str, all: &mut BTreeMap<String, Definition>) -> Result<(), String> {
    let Json::Object(groups) = json else { return Err("groups are a JSON object".into()) };
    for (name, settings) in groups {
        let definition = all.entry(name.clone()).or_default();
        let read = match settings {
            Json::Object(all) => all.iter().try_for_each(|(key, setting)| definition.set(key, setting, origin, prefix)),
            _ => Err("a group is a JSON object".into()),
        };
        definition.problem = definition.problem.take().or(read.err().map(|cause| format!("{origin}: {cause}")));
    }
    Ok(())
}

impl Definition {
    fn set(&mut self, key: &str, setting: &Json, origin: &str, prefix: &str) -> Result<(), String> {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let options = match (key, setting) {
            ("+id", Json::String(id)) => {
                self.id = text(id);
                return Ok(());
            }
            ("+atomic", Json::Bool(is_atomic)) => {
                self.is_atomic = Some(*is_atomic);
                return Ok(());
            }
            (_, Json::Object(options)) => options,
            _ => return Err(format!("a group cannot have this `{key}`")),
        };
        let field = self.fields.entry(key.to_owned()).or_default();
        origin.clone_into(&mut field.origin);
        for (option, setting) in options {
            match (option.as_str(), setting) {
                ("+type", Json::String(kind)) => field.kind = Some(text(kind)),
                ("+channel", Json::String(name)) => field.channel = Some(prefix.to_owned() + &text(name)),
                ("+id", Json::String(id)) => field.id = text(id),
                ("+trigger", Json::String(names)) => field.trigger = text(names),
                ("+putorder", Json::Integer(order)) => field.put_order = Some(*order),
                ("+const", constant) => field.constant = Some(constant.clone()),
                _ => return Err(format!("field `{key}` cannot have this `{option}`")),
            }
        }
        Ok(())
    }

    fn build(self, db: &'static Database) -> Result<Pv, String> {
        if let Some(problem) = self.problem {
            return Err(problem);
        } else if self.fields.len() > MAX_MAPPINGS {
            return Err(format!("it has more than {MAX_MAPPINGS} fields"));
        }
        let mut fields: Vec<_> = self.fields.iter().collect();
        fields.sort_by_key(|(_, field)| field.put_order);
        let (mut placement, mut members) = (Placement::group(&self.id)?, Vec::new());
        for (path, field) in fields {
            let placed = field.place(db, path, members.len(), &mut placement);
            members.extend(placed.map_err(|cause| format!("{}: field `{path}`: {cause}", field.origin))?);
        }
        let has_triggers = self.fields.values().any(|field| !field.trigger.is_empty());
        for index in 0..members.len() {
            let field = &self.fields[&members[index].path];
            let names: Vec<_> = field.trigger.split_terminator(',').map(str::trim).collect();
            if let Some(name) = names.iter().find(|&&name| name != "*" && !self.fields.contains_key(name)) {
                return Err(format!("{}: a trigger names `{name}`, which is no field of the group", field.origin));
            }
            let is_named = |other: &usize| names.contains(&"*") || names.contains(&members[*other].path.as_str());
            members[index].triggers =
                if has_triggers { (0..members.len()).filter(is_named).collect() } else { vec![index] };
        }
        Ok(Pv { layout: placement.finish().into(), members, is_group: true, is_atomic: self.is_atomic != Some(false) })
    }
}

impl Field {
    fn place(
        &self,
        db: &'static Database,
        path: &str,
        index: usize,
        placement: &mut Placement,
    ) -> Result<Option<Member>, String> {
        let mapping = match self.kind.as_deref().unwrap_or("scalar") {
            _ if path.split('.').count() > MAX_STEPS => return Err(format!("it is nested more than {MAX_STEPS} deep")),
            "meta" => Mapping::Meta,
            _ if path.is_empty() => return Err("only the type `meta` can be at the top".into()),
            "structure" => return placement.structure(path, &self.id).map(|()| None),
            "const" => {
                let (of, bytes) = constant(self.constant.as_ref().ok_or("it needs `+const`")?)?;
                return placement.constant(path, of, bytes).map(|()| None);
            }
            "scalar" => Mapping::Scalar,
            "plain" => Mapping::Plain,
            "any" => Mapping::Any,
            "proc" => Mapping::Process,
            other => return Err(format!("there is no such `+type` as `{other}`")),
        };
        let name = self.channel.as_ref().ok_or("it needs `+channel`")?;
        let target = match Target::find(db, name.as_bytes()) {
            Ok(target) => target,
            Err(Unresolved::NoSuchField) => return Err(format!("there is no `{name}`")),
            Err(Unresolved::BadFilter(cause)) => return Err(cause),
        };
        if target.filters.as_ref().is_some_and(|filters| filters.pace.is_some()) {
            return Err("the `rate` filter is not supported in a group".into());
        }
        let mut member = Member::new(db, target);
        (member.mapping, member.path, member.takes_puts) = (mapping, path.to_owned(), self.put_order.is_some());
        placement.member(path, index, mapping, member.form).map(|()| Some(member))
    }
}

fn constant(json: &Json) -> Result<(Type, Vec<u8>), String> {
    let refusal = "a constant is a number, a truth value, a string or an array of strings";
    let mut bytes = Vec::new();
    let mut writer = Writer::new(&mut bytes, Order::NATIVE);
    let (of, _) = match json {
        Json::Bool(truth) => (Type::Scalar(Scalar::Bool), writer.u8((*truth).into())),
        Json::Integer(whole) => (Type::Scalar(Scalar::Of(FieldType::Int64)), writer.u64(whole.cast_unsigned())),
        Json::Real(real) => (Type::Scalar(Scalar::Of(FieldType::Double)), writer.u64(real.to_bits())),
        Json::String(text) => (Type::TEXT, writer.text(text)),
        Json::Array(all) => {
            let texts = all.iter().map(|json| if let Json::String(text) = json { Some(text) } else { None });
            (Type::TEXTS, writer.texts(texts.collect::<Option<Vec<_>>>().ok_or(refusal)?.into_iter()))
        }
        Json::Null | Json::Object(_) => return Err(refusal.into()),
    };
    Ok((of, bytes))
}
