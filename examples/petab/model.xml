<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="kinase">
    <listOfCompartments>
      <compartment id="cell" spatialDimensions="3" size="2" constant="false"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="inactive" compartment="cell" initialConcentration="1" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="active" compartment="cell" initialConcentration="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="activation" value="1" constant="false"/>
      <parameter id="decay" value="1" constant="false"/>
      <parameter id="basal" value="0.02" constant="false"/>
      <parameter id="stimulus" value="0" constant="false"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="on" reversible="false">
        <listOfReactants>
          <speciesReference species="inactive" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="active" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> cell </ci>
              <apply>
                <plus/>
                <ci> basal </ci>
                <apply>
                  <times/>
                  <ci> activation </ci>
                  <ci> stimulus </ci>
                </apply>
              </apply>
              <ci> inactive </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="off" reversible="false">
        <listOfReactants>
          <speciesReference species="active" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="inactive" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> cell </ci>
              <ci> decay </ci>
              <ci> active </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
