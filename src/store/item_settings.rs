//! `item_settings`: what agents have set on items for their own view.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::document::{read, write};
use super::{Db, News, Result};
use crate::engine::Item;
use crate::model::{AgentId, Rule, Time, is_default};

/// A stored format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Personal {
    pub title: Option<String>,
    pub priority: Option<i64>,
    pub due: Option<Time>,
    pub snooze_until: Option<Time>,
}

/// One agent's settings, by item.
pub type Personals = HashMap<Uuid, Personal>;

impl Db {
    /// The settings of those among these agents who have any.
    pub async fn personals(&mut self, agents: &[&str]) -> Result<HashMap<String, Personals>> {
        let rows: Vec<(String, Uuid, String)> =
            sqlx::query_as("SELECT agent, item, body FROM item_settings WHERE agent = ANY($1)")
                .bind(agents)
                .fetch_all(self.pg())
                .await?;
        let mut all = HashMap::<_, Personals>::new();
        for (agent, item, body) in rows {
            all.entry(agent).or_default().insert(item, read(&body)?);
        }
        Ok(all)
    }

    /// Those of these items that are open. With `lock`, they stay as they are until the commit.
    pub async fn items_by_id(&mut self, ids: &[Uuid], lock: bool) -> Result<Vec<Item>> {
        let sql = if lock {
            "SELECT body FROM work_items WHERE item = ANY($1) FOR UPDATE"
        } else {
            "SELECT body FROM work_items WHERE item = ANY($1)"
        };
        let rows: Vec<String> = sqlx::query_scalar(sql)
            .bind(ids)
            .fetch_all(self.pg())
            .await?;
        rows.iter().map(|body| read(body)).collect()
    }

    /// The item must be locked, or the news could tell of a state that has passed.
    pub async fn put_personal(
        &mut self,
        agent: &AgentId,
        item: Item,
        personal: &Personal,
    ) -> Result {
        let query = if is_default(personal) {
            sqlx::query("DELETE FROM item_settings WHERE agent = $1 AND item = $2")
                .bind(&**agent)
                .bind(item.view.item)
        } else {
            sqlx::query(
                "INSERT INTO item_settings (agent, item, instance, body) VALUES ($1, $2, $3, $4)
                 ON CONFLICT (agent, item) DO UPDATE SET body = excluded.body",
            )
            .bind(&**agent)
            .bind(item.view.item)
            .bind(item.view.instance.0)
            .bind(write(personal)?)
        };
        query.execute(self.pg()).await?;
        self.tell(News::Personal(agent.clone(), Box::new(item)));
        Ok(())
    }

    /// Drops an agent's settings on items that are gone for good, once there are `enough` of them.
    /// Returns their number.
    pub async fn prune_personals(&mut self, agent: &AgentId, enough: usize) -> Result<usize> {
        let pruned = sqlx::query(
            "WITH gone AS (
                 SELECT item FROM item_settings AS own WHERE agent = $1
                 AND (SELECT true FROM work_items WHERE item = own.item) IS NULL
                 AND (SELECT status IN ('suspended', 'softly_suspended') FROM instances
                      WHERE id = own.instance) IS NOT TRUE
             )
             DELETE FROM item_settings WHERE agent = $1 AND item = ANY(ARRAY(SELECT item FROM gone))
             AND (SELECT count(*) FROM gone) >= $2",
        )
        .bind(&**agent)
        .bind(enough as i64)
        .execute(self.pg())
        .await?
        .rows_affected();
        if pruned > 0 {
            // Without them, nobody can tell any more whether those items fitted a filter.
            self.tell(News::ResetFor(Rule::Agent(agent.clone())));
        }
        Ok(pruned as usize)
    }
}
