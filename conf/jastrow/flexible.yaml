kind: flexible
