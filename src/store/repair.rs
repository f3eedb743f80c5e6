//! Holding the rows that follow from an instance against its state.

use uuid::Uuid;

use super::commit::reserves;
use super::document::{read, write};
use super::events::wait_id;
use super::{CLAIM_MICROS, Db, Place, Result, Slot, column, digest};
use crate::engine::{Instance, Item, WaitRow};
use crate::model::{InstanceId, Time};

/// The rows of one table, against those that it should have.
pub struct Survey<T> {
    pub sound: Vec<T>,
    pub missing: Vec<T>,
    /// There, but not as they should be.
    pub wrong: Vec<T>,
    /// The rows that are not sound, the stray ones included.
    pub bad_rows: Vec<Uuid>,
}

impl<T> Survey<T> {
    fn of<R>(
        expected: Vec<T>,
        mut rows: Vec<(Uuid, R)>,
        id: impl Fn(&T) -> Uuid,
        is_sound: impl Fn(&T, &R) -> bool,
    ) -> Self {
        let (mut sound, mut missing, mut wrong) = (Vec::new(), Vec::new(), Vec::new());
        for one in expected {
            let id = id(&one);
            match rows.iter().position(|row| row.0 == id) {
                None => missing.push(one),
                Some(at) if is_sound(&one, &rows[at].1) => {
                    rows.swap_remove(at);
                    sound.push(one);
                }
                Some(_) => wrong.push(one),
            }
        }
        Self {
            sound,
            missing,
            wrong,
            bad_rows: column(&rows, |row| row.0),
        }
    }

    /// How many rows stand for nothing.
    pub fn stray(&self) -> usize {
        self.bad_rows.len() - self.wrong.len()
    }
}

impl Db {
    pub async fn survey_items(
        &mut self,
        id: InstanceId,
        expected: Vec<Item>,
    ) -> Result<Survey<Item>> {
        let rows: Vec<(Uuid, Uuid, i64, i64, String)> = sqlx::query_as(
            "SELECT item, audience, rank, offered_at, body FROM work_items WHERE instance = $1",
        )
        .bind(id.0)
        .fetch_all(self.pg())
        .await?;
        let rows = rows.into_iter().map(|(item, audience, rank, at, body)| {
            (
                item,
                (audience, Place(rank, at, item), read::<Item>(&body).ok()),
            )
        });
        Ok(Survey::of(
            expected,
            rows.collect(),
            |item| item.view.item,
            |item, (audience, place, body)| {
                write(&item.audience).is_ok_and(|own| digest(&[own.as_bytes()]) == *audience)
                    && *place == Place::of(item)
                    && body.as_ref() == Some(item)
            },
        ))
    }

    pub async fn survey_waits(
        &mut self,
        id: InstanceId,
        expected: Vec<WaitRow>,
    ) -> Result<Survey<WaitRow>> {
        let rows: Vec<(Uuid, Uuid, String)> =
            sqlx::query_as("SELECT id, slot, body FROM waits WHERE instance = $1")
                .bind(id.0)
                .fetch_all(self.pg())
                .await?;
        let rows = rows
            .into_iter()
            .map(|(id, slot, body)| (id, (slot, read::<WaitRow>(&body).ok())));
        Ok(Survey::of(
            expected,
            rows.collect(),
            wait_id,
            |wait, (slot, body)| {
                *slot == Slot::of(&wait.event, wait.key.as_deref()).id
                    && body.as_ref() == Some(wait)
            },
        ))
    }

    /// What is wrong in the instance's own row. Every step writes those columns anew.
    pub async fn survey_columns(
        &mut self,
        instance: &Instance,
        due: Option<Time>,
    ) -> Result<Vec<&'static str>> {
        // The timers' loop moves a time that has come a little ahead, to claim it.
        let (due, jobs, status, key): (bool, bool, bool, bool) = sqlx::query_as(
            "SELECT due IS NOT DISTINCT FROM $2 OR ($2 <= clock() AND due <= clock() + $3) IS TRUE,
                    jobs = $4,
                    (status, settlement, ended_at) IS NOT DISTINCT FROM ($5, $6, $7),
                    reserves IS NOT DISTINCT FROM $8
             FROM instances WHERE id = $1",
        )
        .bind(instance.id.0)
        .bind(due.map(Time::micros))
        .bind(CLAIM_MICROS)
        .bind(Vec::from_iter(instance.published_sessions()))
        .bind(instance.status.to_string())
        .bind(instance.settlement.map(|settlement| settlement.to_string()))
        .bind(instance.ended_at.map(Time::micros))
        .bind(reserves(instance))
        .fetch_one(self.pg())
        .await?;
        let all = [
            (due, "the time of its next timer"),
            (jobs, "the record of its open jobs"),
            (status, "the copy of its status"),
            (key, "the hold on its business key"),
        ];
        Ok(all
            .into_iter()
            .filter(|(is_sound, _)| !is_sound)
            .map(|(_, what)| what)
            .collect())
    }

    pub async fn remove_rows(&mut self, id: InstanceId, items: &[Uuid], waits: &[Uuid]) -> Result {
        sqlx::query(
            "WITH items AS (DELETE FROM work_items WHERE instance = $1 AND item = ANY($2))
             DELETE FROM waits WHERE instance = $1 AND id = ANY($3)",
        )
        .bind(id.0)
        .bind(items)
        .bind(waits)
        .execute(self.pg())
        .await?;
        // Nothing says on whose lists they were.
        self.news
            .extend((!items.is_empty()).then_some(super::News::Reset));
        Ok(())
    }
}
