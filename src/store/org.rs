//! `agents`, `units`, `absences` and `filter_keys`.

use std::collections::BTreeMap;

use super::document::{read, text, write, write_all};
use super::{Db, Error, News, Result, column};
use crate::model::filter::DetectKeys;
use crate::model::{Absence, Agent, AgentId, Rule, Time, Unit};

impl Db {
    /// Has every worker read the organisation again, and every worklist sent anew.
    pub async fn org_changed(&mut self) -> Result {
        self.raise_org(News::Reset).await
    }

    /// The same, for a change that concerns only the lists of the `affected`.
    pub async fn absences_changed(&mut self, affected: Rule) -> Result {
        self.raise_org(News::ResetFor(affected)).await
    }

    async fn raise_org(&mut self, news: News) -> Result {
        let raise = sqlx::query("UPDATE meta SET org = org + 1");
        raise.execute(self.pg()).await?;
        self.tell(news);
        Ok(())
    }

    pub async fn org(&mut self) -> Result<(Vec<Agent>, Vec<Unit>)> {
        let (agents, units): (Vec<String>, Vec<String>) =
            sqlx::query_as("SELECT ARRAY(SELECT body FROM agents), ARRAY(SELECT body FROM units)")
                .fetch_one(self.pg())
                .await?;
        Ok((
            agents
                .iter()
                .map(|body| read(body))
                .collect::<Result<_>>()?,
            units.iter().map(|body| read(body)).collect::<Result<_>>()?,
        ))
    }

    pub async fn filter_keys(&mut self) -> Result<DetectKeys> {
        let keys = sqlx::query_scalar::<_, String>("SELECT body FROM filter_keys");
        read(&keys.fetch_one(self.pg()).await?)
    }

    /// Filters in staff rules know these keys.
    pub async fn put_filter_keys(&mut self, keys: &DetectKeys) -> Result {
        let put = sqlx::query("UPDATE filter_keys SET body = $1").bind(write(keys)?);
        put.execute(self.pg()).await?;
        self.org_changed().await
    }

    /// No id may come twice.
    pub async fn put_org(&mut self, agents: &[Agent], units: &[Unit]) -> Result {
        sqlx::query(
            "WITH put AS (
                 INSERT INTO agents (id, body) SELECT * FROM unnest($1::text[], $2::text[])
                 ON CONFLICT (id) DO UPDATE SET body = excluded.body
             )
             INSERT INTO units (id, body) SELECT * FROM unnest($3::text[], $4::text[])
             ON CONFLICT (id) DO UPDATE SET body = excluded.body",
        )
        .bind(column(agents, |agent| &*agent.id))
        .bind(write_all(agents)?)
        .bind(column(units, |unit| text(&unit.id)))
        .bind(write_all(units)?)
        .execute(self.pg())
        .await?;
        self.org_changed().await
    }

    pub async fn remove_from_org(&mut self, agents: &[AgentId], units: &[String]) -> Result {
        sqlx::query(
            "WITH agents AS (DELETE FROM agents WHERE id = ANY($1)),
                  settings AS (DELETE FROM item_settings WHERE agent = ANY($1))
             DELETE FROM units WHERE id = ANY($2)",
        )
        .bind(column(agents, |agent| &**agent))
        .bind(column(units, |unit| text(unit)))
        .execute(self.pg())
        .await?;
        self.org_changed().await
    }

    /// All absences, or those with a turn that has come by `due`.
    pub async fn absences(&mut self, due: Option<Time>) -> Result<BTreeMap<AgentId, Absence>> {
        let query = match due {
            Some(due) => sqlx::query_as("SELECT agent, body FROM absences WHERE turn <= $1")
                .bind(due.micros()),
            None => sqlx::query_as("SELECT agent, body FROM absences"),
        };
        let rows: Vec<(String, String)> = query.fetch_all(self.pg()).await?;
        rows.iter()
            .map(|(agent, body)| Ok((agent.parse().map_err(Error::Broken)?, read(body)?)))
            .collect()
    }

    /// Stores an absence with its first turn after `now`. None removes it.
    pub async fn put_absence(
        &mut self,
        agent: &AgentId,
        absence: Option<&Absence>,
        now: Time,
    ) -> Result {
        let query = match absence {
            Some(absence) => sqlx::query(
                "INSERT INTO absences (agent, turn, body) VALUES ($1, $2, $3)
                 ON CONFLICT (agent) DO UPDATE SET turn = excluded.turn, body = excluded.body",
            )
            .bind(&**agent)
            .bind(absence.next_turn(now).map(Time::micros))
            .bind(write(absence)?),
            None => sqlx::query("DELETE FROM absences WHERE agent = $1").bind(&**agent),
        };
        query.execute(self.pg()).await?;
        Ok(())
    }

    /// The microseconds until an absence next begins or ends.
    pub async fn next_turn(&mut self) -> Result<Option<i64>> {
        let next = sqlx::query_scalar("SELECT min(turn) - clock() FROM absences");
        Ok(next.fetch_one(self.pg()).await?)
    }
}
