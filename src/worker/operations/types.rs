//! User-defined types.

use std::sync::Arc;

use crate::model::{Code, Id, Refusal, Type, UserType, suggestion};
use crate::protocol::{
    self, CallType, GetType, ListTypes, Page, PutType, RemoveType, TypeCalled, TypeInfo, page_size,
};
use crate::store::TypeRow;
use crate::worker::Done;
use crate::worker::call::Call;
use crate::worker::directory::Catalog;
use crate::worker::dispatch::{Read, Write};
use crate::worker::fit::PageSize;
use crate::worker::txn::Txn;

/// Types below one another.
const ANCESTORS: usize = 32;

fn find(catalog: &Catalog, name: &Id, version: Option<u32>) -> Result<Arc<UserType>, Refusal> {
    let found = match version {
        Some(version) => catalog.all_types.get(&(name.to_string(), version)),
        None => catalog.types.get(&**name),
    };
    found.cloned().ok_or_else(|| {
        Code::NotFound.because(match version {
            Some(version) => format!("there is no version {version} of the type `{name}`"),
            None => format!(
                "there is no type `{name}`{}",
                suggestion(name, catalog.types.keys().map(String::as_str))
            ),
        })
    })
}

fn info(kind: &UserType) -> TypeInfo {
    let definition = &kind.definition;
    let functions = definition.functions.iter();
    TypeInfo {
        name: definition.name.to_string(),
        version: kind.version,
        schema: definition.schema.clone(),
        parent: definition.parent.as_ref().map(Id::to_string),
        functions: functions
            .map(|(name, body)| (name.clone(), body.source().to_owned()))
            .collect(),
    }
}

impl Write for PutType {
    const CHANGES_DIRECTORY: bool = true;

    async fn write(&self, txn: &mut Txn, _: &Call) -> Done<TypeInfo> {
        Refusal::unless_none(
            Type::within_limits("schema", &self.schema)
                .err()
                .into_iter()
                .collect(),
        )?;
        let (catalog, name) = (txn.catalog(), &self.name);
        let parent = self
            .parent
            .as_ref()
            .map(|parent| find(catalog, parent, None))
            .transpose()?;
        let above: Vec<_> = parent
            .iter()
            .flat_map(|parent| parent.lineage())
            .map(|each| &*each.definition.name)
            .collect();
        Refusal::at_most("types above a type", ANCESTORS, above.len())?;
        // The latest versions must have no cycle either, since `is_a` follows those.
        let is_cycle = parent
            .iter()
            .any(|parent| txn.org().vocabulary.is_a(&parent.definition.name, name));
        if is_cycle || above.contains(&&**name) {
            let message = format!("expected no cycle of types, but `{name}` would be below itself");
            return Err(Code::InvalidData.because(message).into());
        }
        let earlier = catalog.all_types.keys().rfind(|(own, _)| **own == **name);
        let version = earlier.map_or(1, |(_, version)| version + 1);
        let row = TypeRow {
            definition: self.clone(),
            version,
            parent_version: parent.as_ref().map(|parent| parent.version),
            removed: false,
        };
        let info = info(&UserType::new(self.clone(), version, parent)?);
        txn.db.add_type(&row).await?;
        Ok(info)
    }
}

impl Write for RemoveType {
    const CHANGES_DIRECTORY: bool = true;

    async fn write(&self, txn: &mut Txn, _: &Call) -> Done<protocol::Done> {
        find(txn.catalog(), &self.name, None)?;
        txn.db.remove_type(&self.name).await?;
        Ok(protocol::Done {})
    }
}

impl Read for GetType {
    async fn read(&self, txn: &mut Txn, _: &Call) -> Done<TypeInfo> {
        Ok(info(&*find(txn.catalog(), &self.name, self.version)?))
    }
}

impl Read for ListTypes {
    async fn read(&self, txn: &mut Txn, _: &Call) -> Done<Page<TypeInfo>> {
        let rest = txn
            .catalog()
            .types
            .iter()
            .filter(|(name, _)| Some(*name) > self.cursor.as_ref());
        Ok(PageSize::page(
            rest.map(|(name, kind)| (name, info(kind))),
            page_size(self.limit)?,
        ))
    }
}

impl Read for CallType {
    async fn read(&self, txn: &mut Txn, _: &Call) -> Done<TypeCalled> {
        let kind = find(txn.catalog(), &self.name, self.version)?;
        Ok(TypeCalled {
            value: kind.call(&self.function, &self.value, &self.args)?,
        })
    }
}
