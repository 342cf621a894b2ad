kind: prolate
