KG_PER_MM = 2.0  # the steel that we would add to save a millimetre of deflection


def cost(outputs, work_dir):
    return {"cost": outputs["mass"] + KG_PER_MM * outputs["deflection"], **outputs}
