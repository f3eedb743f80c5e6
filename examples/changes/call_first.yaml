# For one order: a manager calls the customer before it is shipped.
- op: insert
  before: ship
  node:
    id: call_customer
    type: task
    title: "Call about order {order_id}"
    assign: { role: manager }
    reads: [order_id]
