# For a second version of the order: each is invoiced while it waits for its payment.
- op: add_data
  name: invoice
  element: { type: string, output: true, optional: true }
- op: insert
  parallel_to: payment
  node: { id: bill, type: job, kind: invoicing, reads: [order_id, amount], writes: [invoice] }
