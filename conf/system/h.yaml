name: "h"
atoms: H 0 0 0
